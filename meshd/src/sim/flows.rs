//! Tables of flows, as spreadsheets save them.

use anyhow::{Context, Result, bail, ensure};
use meshcore::sim::{Destination, Flow};

use super::traffic::check_traffic;

/// All but the last are needed.
const COLUMNS: [&str; 6] = [
    "source",
    "destination",
    "start_s",
    "packets_per_s",
    "bytes",
    "stop_s",
];

fn cells(line: &str, delimiter: u8) -> Vec<String> {
    let mut reader = csv::ReaderBuilder::new()
        .has_headers(false)
        .delimiter(delimiter)
        .from_reader(line.as_bytes());
    let record = reader
        .records()
        .next()
        .and_then(Result::ok)
        .unwrap_or_default();
    record
        .iter()
        .map(|cell| cell.trim().trim_matches('"').to_owned())
        .collect()
}

/// `nodes` gives the index of the node with a name or number.
pub fn parse(text: &str, nodes: impl Fn(&str) -> Option<usize>) -> Result<Vec<Flow>> {
    let names = |line, delimiter| {
        cells(line, delimiter)
            .iter()
            .map(|cell| cell.to_lowercase().replace([' ', '-'], "_"))
            .collect::<Vec<_>>()
    };
    let mut lines = super::lines(text);
    // A title or a `sep=` line may come before the header.
    let header = lines.by_ref().take(10).find_map(|(number, line)| {
        b",;\t|"
            .iter()
            .map(|&separator| (number, separator, names(line, separator)))
            .find(|(.., names)| names.iter().any(|cell| cell == COLUMNS[0]))
    });
    let (header_line, delimiter, header) = header.with_context(|| {
        format!(
            "line 1: there is no header; it needs {}",
            COLUMNS[..5].join(",")
        )
    })?;
    let places = COLUMNS.map(|column| header.iter().position(|cell| cell == column));
    for (column, place) in COLUMNS.iter().zip(places) {
        ensure!(
            place.is_some() || *column == "stop_s",
            "line {header_line}: the header has no column {column}"
        );
        ensure!(
            header.iter().filter(|cell| cell == column).count() < 2,
            "line {header_line}: the column {column} is there twice"
        );
    }
    let flow = |row: Vec<String>| {
        ensure!(
            row.iter().skip(header.len()).all(String::is_empty),
            "it has more cells than the header; write decimals with a point"
        );
        let cell = |column: usize| {
            places[column]
                .and_then(|at| row.get(at))
                .map(String::as_str)
                .filter(|cell| !cell.is_empty())
        };
        let needed = |column| cell(column).with_context(|| format!("{} is empty", COLUMNS[column]));
        let number = |column| {
            // Where commas do not divide cells they are decimal marks, except that 1,000 bytes is a
            // thousand.
            let text = if column == 4 {
                needed(column)?.replace(",000", "000")
            } else {
                needed(column)?.to_owned()
            };
            if text.contains(',') && delimiter == b',' {
                bail!(
                    "{} is {text:?}, which is ambiguous; write it without a comma",
                    COLUMNS[column]
                );
            }
            text.replace(',', ".")
                .parse()
                .ok()
                .filter(|number: &f64| number.is_finite())
                .with_context(|| format!("{} is {text:?}, which is not a number", COLUMNS[column]))
        };
        let node = |column| {
            let name = needed(column)?;
            nodes(name)
                .or_else(|| nodes(&number(column).ok()?.to_string()))
                .with_context(|| format!("there is no node {name}"))
        };
        let source = node(0)?;
        let destination = node(1)?;
        let bytes = number(4)?;
        ensure!(bytes.fract() == 0.0, "bytes must be a whole number");
        let stop_s = if cell(5).is_some() {
            number(5)?
        } else {
            f64::INFINITY
        };
        let flow = Flow {
            source,
            destination: Destination::Node(destination),
            start_s: number(2)?,
            stop_s,
            packets_per_s: number(3)?,
            bytes: bytes as usize,
        };
        check_traffic(&flow).map(|()| flow)
    };
    let rows = lines
        .map(|(number, line)| (number, cells(line, delimiter)))
        .filter(|(_, row)| row.iter().any(|cell| !cell.is_empty()));
    let flows = rows
        .map(|(number, row)| flow(row).with_context(|| format!("line {number}")))
        .collect::<Result<Vec<_>>>()?;
    ensure!(
        !flows.is_empty(),
        "line {header_line}: no flow follows the header"
    );
    Ok(flows)
}

#[cfg(test)]
mod tests {
    use super::*;

    const HEADER: &str = "source,destination,start_s,packets_per_s,bytes\n";

    fn read(text: &str) -> Result<Vec<Flow>, String> {
        parse(text, |name| name.parse().ok().filter(|&index| index < 9))
            .map_err(|error| format!("{error:#}"))
    }

    #[test]
    fn other_ways_of_saving_read_the_same() {
        let flow = Flow {
            source: 1,
            destination: Destination::Node(2),
            start_s: 7.5,
            stop_s: f64::INFINITY,
            packets_per_s: 1.0,
            bytes: 512,
        };
        for text in [
            &format!("{HEADER}1,2,7.5,1,512"),
            "sep=;\nSource;Destination;Start s;Packets per s;Bytes\n\n1;2;7,5;1;512\n;;;;\n",
            "My flows\n# note\n\"BYTES\"\tnote\tdestination\tsource\tstart_s\tpackets_per_s\n 512.0\tx\t2.0\t\"1\"\t7.5\t1 # first",
        ] {
            assert_eq!(read(text), Ok(vec![flow]), "{text}");
        }
    }

    #[test]
    fn a_mistake_is_named_with_its_line() {
        for (row, expected) in [
            ("1,9,0,1,512", "line 2: there is no node 9"),
            ("1,2,7,5,1,512", "line 2: it has more cells"),
            ("1,2,,1,512", "line 2: start_s is empty"),
            ("1,2,0,0,512", "line 2: packets_per_s must be"),
            ("1,1,0,1,512", "line 2: a flow cannot go to its own source"),
        ] {
            assert!(
                read(&format!("{HEADER}{row}"))
                    .unwrap_err()
                    .starts_with(expected),
                "{row}"
            );
        }
        assert_eq!(
            read("source,destination\n1,2"),
            Err("line 1: the header has no column start_s".into())
        );
    }
}
