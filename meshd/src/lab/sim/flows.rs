//! Tables of flows, as spreadsheets save them.

use anyhow::{Context, Result, bail, ensure};
use meshcore::sim::{Destination, Flow};

use super::limits::FLOWS;
use super::nodes::Names;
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
const DELIMITERS: [u8; 4] = *b",;\t|";
/// Those further to the right are not looked at.
const MOST_COLUMNS: usize = 1024;
/// Columns from here on hold numbers, and the earlier ones hold nodes.
const FIRST_NUMBER: usize = 2;
/// Titles and a `sep=` line may come before the header, within so many lines.
const HEADER_WITHIN: usize = 20;

fn reader(delimiter: u8) -> csv::ReaderBuilder {
    let mut builder = csv::ReaderBuilder::new();
    builder
        .has_headers(false)
        .flexible(true)
        .delimiter(delimiter);
    builder
}

fn bare(cell: &str) -> &str {
    cell.trim().trim_matches(['"', '“', '”'])
}

pub fn parse(text: &str, names: &Names) -> Result<Vec<Flow>> {
    let lines = (1..)
        .zip(text.lines())
        .filter(|(_, line)| !line.trim().is_empty());
    let header = lines
        .filter(|(_, line)| !is_comment(line))
        .take(HEADER_WITHIN)
        .find_map(|(number, line)| Header::recognise(number, line));
    let header = header.with_context(|| {
        format!(
            "line 1: there is no header; it needs {}",
            COLUMNS[..5].join(",")
        )
    })?;
    header.check()?;
    let rows = header.rows(text)?;
    ensure!(
        !rows.is_empty(),
        "line {}: no flow follows the header",
        header.line
    );
    let marks = header.decimal_marks(&rows);
    let flow = |row: &Row| {
        row.flow(names, &marks)
            .with_context(|| format!("line {}", row.line))
    };
    rows.iter().map(flow).collect()
}

/// Whether this starts with what a spreadsheet shows for a formula that failed.
fn is_failed_formula(text: &str) -> bool {
    [
        "#N/A", "#REF!", "#VALUE!", "#DIV/0!", "#NAME?", "#NUM!", "#NULL!", "#ERROR!",
    ]
    .iter()
    .any(|error| text.trim_start().starts_with(error))
}

/// A `#` that is a cell of its own heads a column of row numbers.
fn is_comment(line: &str) -> bool {
    let rest = line.trim_start().strip_prefix('#');
    !is_failed_formula(line)
        && rest.is_some_and(|rest| !rest.starts_with(|c| DELIMITERS.map(char::from).contains(&c)))
}

/// Equal for `packets_per_s`, `Packets per s` and `Packets/s`.
fn heading(cell: &str) -> String {
    let cell = cell.split(" #").next().unwrap_or_default().to_lowercase();
    cell.replace('/', "per")
        .replace(|c: char| !c.is_alphanumeric(), "")
}

/// The mark in a number such as 1,500 or 1.500, which may be for thousands or for decimals.
fn doubtful_mark(number: &str) -> Option<char> {
    let (before, after) = number.split_once(['.', ','])?;
    let is_grouped =
        (1..=3).contains(&before.len()) && !before.starts_with('0') && after.len() == 3;
    let are_digits = before
        .chars()
        .chain(after.chars())
        .all(|c| c.is_ascii_digit());
    number[before.len()..]
        .chars()
        .next()
        .filter(|_| is_grouped && are_digits)
}

struct Header {
    line: usize,
    delimiter: u8,
    /// For each cell, its heading and its index in [`COLUMNS`].
    cells: Vec<(String, Option<usize>)>,
}

impl Header {
    /// Tries each delimiter, and takes the first under which the line names the first column.
    fn recognise(line: usize, text: &str) -> Option<Self> {
        let known = COLUMNS.map(heading);
        DELIMITERS.into_iter().find_map(|delimiter| {
            let mut records = reader(delimiter)
                .from_reader(text.as_bytes())
                .into_records();
            let cell = |cell: &str| {
                let name = heading(cell);
                (
                    bare(cell).to_owned(),
                    known.iter().position(|known| *known == name),
                )
            };
            let cells = records
                .next()?
                .ok()?
                .iter()
                .take(MOST_COLUMNS)
                .map(cell)
                .collect();
            Some(Self {
                line,
                delimiter,
                cells,
            })
            .filter(|header| header.count(0) > 0 && header.cells.len() > 1)
        })
    }

    fn count(&self, column: usize) -> usize {
        self.cells
            .iter()
            .filter(|(_, known)| *known == Some(column))
            .count()
    }

    fn check(&self) -> Result<()> {
        let line = self.line;
        for (index, column) in COLUMNS.into_iter().enumerate() {
            let count = self.count(index);
            ensure!(
                count > 0 || column == "stop_s",
                "line {line}: the header has no column {column}"
            );
            ensure!(count < 2, "line {line}: the column {column} is there twice");
        }
        // Other columns are for notes, but one that is meant to end the flows must not go unread.
        let has_stop = self.count(COLUMNS.len() - 1) > 0;
        for (cell, _) in self.cells.iter().filter(|(_, known)| known.is_none()) {
            let name = heading(cell);
            let means_stop = ["stop", "end", "duration"]
                .iter()
                .any(|word| name.starts_with(word))
                || strsim::damerau_levenshtein(&name, "stops") < 2;
            ensure!(
                has_stop || !means_stop,
                "line {line}: the column {cell} is unknown; the time at which a flow ends is stop_s"
            );
        }
        Ok(())
    }

    /// The rows below the header that say something.
    fn rows(&self, text: &str) -> Result<Vec<Row>> {
        // Blank lines take the place of the rest, so that lines keep their numbers.
        let mut body = String::new();
        for (number, line) in (1..).zip(text.lines()) {
            body.extend([
                if number <= self.line || is_comment(line) {
                    ""
                } else {
                    line
                },
                "\n",
            ]);
        }
        let mut reader = reader(self.delimiter).from_reader(body.as_bytes());
        let mut record = csv::StringRecord::new();
        let mut rows = Vec::new();
        while reader.read_record(&mut record)? {
            let start = record.position().map_or(0, csv::Position::byte) as usize;
            let raw = body[start..reader.position().byte() as usize].trim_start_matches('\n');
            let line = reader.position().line() as usize - raw.matches('\n').count();
            ensure!(
                !record.as_slice().contains('\n') || raw.matches('"').count().is_multiple_of(2),
                "line {line}: a quote is not closed"
            );
            let row = self
                .row(line, &record)
                .with_context(|| format!("line {line}"))?;
            if row.cells.iter().any(|cell| !cell.is_empty()) {
                ensure!(
                    rows.len() < FLOWS,
                    "line {line}: it is beyond the limit of {FLOWS} flows"
                );
                rows.push(row);
            }
        }
        Ok(rows)
    }

    fn row(&self, line: usize, record: &csv::StringRecord) -> Result<Row> {
        let mut cells = <[String; 6]>::default();
        for (position, cell) in record.iter().enumerate() {
            // A `#` starts a comment, except in a note or in a node's name.
            let value = cell.split('#').next().unwrap_or_default();
            match self.cells.get(position) {
                Some((_, None)) => continue,
                Some(&(_, Some(column))) if column < FIRST_NUMBER || is_failed_formula(cell) => {
                    cells[column] = bare(cell).to_owned();
                    continue;
                }
                Some(&(_, Some(column))) => cells[column] = bare(value).to_owned(),
                None => ensure!(
                    bare(value).is_empty(),
                    "it has more cells than the header; write decimals with a point"
                ),
            }
            if value.len() < cell.len() {
                break;
            }
        }
        Ok(Row { line, cells })
    }

    /// The marks that the table's own numbers show to be for decimals, or else the one that goes
    /// with its delimiter.
    fn decimal_marks(&self, rows: &[Row]) -> Vec<char> {
        let shows = |mark: &char| {
            let mut numbers = rows.iter().flat_map(|row| &row.cells[FIRST_NUMBER..]);
            numbers.any(|number| number.contains(*mark) && doubtful_mark(number).is_none())
        };
        let shown: Vec<_> = ['.', ','].into_iter().filter(shows).collect();
        match self.delimiter {
            _ if !shown.is_empty() => shown,
            b';' => vec![','],
            _ => vec!['.'],
        }
    }
}

struct Row {
    line: usize,
    /// In the order of [`COLUMNS`].
    cells: [String; 6],
}

impl Row {
    fn cell(&self, column: &str) -> Result<&str> {
        let mut cells = COLUMNS.into_iter().zip(&self.cells);
        let found = cells.find(|(name, cell)| *name == column && !cell.is_empty());
        found
            .map(|(_, cell)| cell.as_str())
            .with_context(|| format!("{column} is empty"))
    }

    fn number(&self, column: &str, decimal_marks: &[char]) -> Result<f64> {
        let text = self.cell(column)?;
        let plain = match doubtful_mark(text) {
            // No packet has a part of a byte, and none has 2,000 bytes.
            Some(mark) if column == "bytes" && text.starts_with(&format!("1{mark}")) => {
                text.replace(mark, "")
            }
            Some(mark) if !decimal_marks.contains(&mark) => bail!(
                "{column} is {text:?}, which is ambiguous; write it without a mark for thousands, or with a fourth decimal"
            ),
            _ => text.replace(',', "."),
        };
        (plain.parse().ok())
            .filter(|number: &f64| number.is_finite())
            .with_context(|| format!("{column} is {text:?}, which is not a number"))
    }

    fn flow(&self, names: &Names, decimal_marks: &[char]) -> Result<Flow> {
        let number = |column| self.number(column, decimal_marks);
        let node = |column| names.find(self.cell(column)?);
        let source = node("source")?;
        let destination = Destination::Node(node("destination")?);
        let bytes = number("bytes")?;
        ensure!(bytes.fract() == 0.0, "bytes must be a whole number");
        let stop_s = self
            .cell("stop_s")
            .map_or(Ok(f64::INFINITY), |_| number("stop_s"))?;
        let flow = Flow {
            source,
            destination,
            start_s: number("start_s")?,
            stop_s,
            packets_per_s: number("packets_per_s")?,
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
        parse(text, &Names::numbered(9)).map_err(|error| format!("{error:#}"))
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
            "#,Note,Source,Destination,Start (s),Packets/s,Bytes\n1,\"call #1,\nto the gate\",01,2,\"7,5\",1,512 # a, b\n,sum",
        ] {
            assert_eq!(read(text), Ok(vec![flow]), "{text}");
        }
    }

    #[test]
    fn a_mark_is_for_thousands_or_decimals_as_the_table_shows() {
        let header = HEADER.replace(',', ";");
        let first = |rows: &str| {
            let flows = read(&format!("{header}{rows}"));
            flows.map(|flows| (flows[0].start_s, flows[0].bytes))
        };
        assert_eq!(first("1;2;7,125;1;1.200"), Ok((7.125, 1200)));
        assert_eq!(first("1;2;7.125;0.5;1,200"), Ok((7.125, 1200)));
        for rows in ["1;2;1.000;1;512", "1;2;7.5;1,000;512"] {
            assert!(first(rows).unwrap_err().contains("ambiguous"), "{rows}");
        }
    }

    #[test]
    fn nothing_that_ends_a_flow_goes_unread() {
        let with = |columns: &str, cells: &str| {
            read(&format!("{},{columns}\n1,2,0,1,512,{cells}", HEADER.trim()))
        };
        assert_eq!(with("note,stop_s", "call #1,30").unwrap()[0].stop_s, 30.0);
        assert!(
            with("stop_s", "#REF!")
                .unwrap_err()
                .ends_with("is not a number")
        );
        assert!(with("Stop", "30").unwrap_err().ends_with("is stop_s"));
        assert_eq!(
            with("note", "\"open\n2,1,0,1,512"),
            Err("line 2: a quote is not closed".into())
        );
    }

    #[test]
    fn a_mistake_is_named_with_its_line() {
        for (row, expected) in [
            ("1,9,0,1,512", "line 2: there is no node 9"),
            ("1,2,7,5,1,512", "line 2: it has more cells"),
            ("\n# why\n1,2,0,1,512\n\n1,2", "line 6: bytes is empty"),
            ("#N/A,2,0,1,512", "line 2: there is no node #N/A"),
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
