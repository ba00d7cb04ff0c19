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
    let mut lines = super::lines(text);
    // A title or a `sep=` line may come before the header.
    let header = lines
        .by_ref()
        .take(10)
        .find_map(|(number, line)| Header::recognise(number, line));
    let header = header.with_context(|| {
        format!(
            "line 1: there is no header; it needs {}",
            COLUMNS[..5].join(",")
        )
    })?;
    header.check()?;
    let mut flows = Vec::new();
    for (number, line) in lines {
        let row = Row {
            header: &header,
            cells: cells(line, header.delimiter),
        };
        if row.cells.iter().any(|cell| !cell.is_empty()) {
            flows.push(row.flow(&nodes).with_context(|| format!("line {number}"))?);
        }
    }
    ensure!(
        !flows.is_empty(),
        "line {}: no flow follows the header",
        header.line
    );
    Ok(flows)
}

struct Header {
    line: usize,
    delimiter: u8,
    names: Vec<String>,
}

impl Header {
    /// Tries each delimiter, and takes the first under which the line names the first column.
    fn recognise(line: usize, text: &str) -> Option<Self> {
        b",;\t|".iter().find_map(|&delimiter| {
            let normalise = |cell: &String| cell.to_lowercase().replace([' ', '-'], "_");
            let names = cells(text, delimiter).iter().map(normalise).collect();
            let header = Self {
                line,
                delimiter,
                names,
            };
            header.position(COLUMNS[0]).map(|_| header)
        })
    }

    fn position(&self, column: &str) -> Option<usize> {
        self.names.iter().position(|name| name == column)
    }

    fn check(&self) -> Result<()> {
        let line = self.line;
        for column in COLUMNS {
            let count = self.names.iter().filter(|name| *name == column).count();
            ensure!(
                count > 0 || column == "stop_s",
                "line {line}: the header has no column {column}"
            );
            ensure!(count < 2, "line {line}: the column {column} is there twice");
        }
        Ok(())
    }
}

struct Row<'a> {
    header: &'a Header,
    cells: Vec<String>,
}

impl Row<'_> {
    fn cell(&self, column: &str) -> Result<&str> {
        let cell = self
            .header
            .position(column)
            .and_then(|position| self.cells.get(position));
        cell.map(String::as_str)
            .filter(|cell| !cell.is_empty())
            .with_context(|| format!("{column} is empty"))
    }

    fn number(&self, column: &str) -> Result<f64> {
        let mut text = self.cell(column)?.to_owned();
        // Where commas do not divide cells they are decimal marks, except that 1,000 bytes is a
        // thousand.
        if column == "bytes" {
            text = text.replace(",000", "000");
        }
        if text.contains(',') && self.header.delimiter == b',' {
            bail!("{column} is {text:?}, which is ambiguous; write it without a comma");
        }
        text.replace(',', ".")
            .parse()
            .ok()
            .filter(|number: &f64| number.is_finite())
            .with_context(|| format!("{column} is {text:?}, which is not a number"))
    }

    fn flow(&self, nodes: impl Fn(&str) -> Option<usize>) -> Result<Flow> {
        ensure!(
            self.cells
                .iter()
                .skip(self.header.names.len())
                .all(String::is_empty),
            "it has more cells than the header; write decimals with a point"
        );
        let node = |column| {
            let name = self.cell(column)?;
            nodes(name)
                .or_else(|| nodes(&self.number(column).ok()?.to_string()))
                .with_context(|| format!("there is no node {name}"))
        };
        let source = node("source")?;
        let destination = Destination::Node(node("destination")?);
        let bytes = self.number("bytes")?;
        ensure!(bytes.fract() == 0.0, "bytes must be a whole number");
        let stop_s = self
            .cell("stop_s")
            .map_or(Ok(f64::INFINITY), |_| self.number("stop_s"))?;
        let flow = Flow {
            source,
            destination,
            start_s: self.number("start_s")?,
            stop_s,
            packets_per_s: self.number("packets_per_s")?,
            bytes: bytes as usize,
        };
        check_traffic(&flow).map(|()| flow)
    }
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
