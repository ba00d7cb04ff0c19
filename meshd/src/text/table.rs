//! Aligned columns.

use super::printable;

/// Columns are as wide as their widest cell, and cells are made safe for a terminal.
pub fn align_rows(rows: impl IntoIterator<Item = Vec<String>>) -> String {
    let rows: Vec<Vec<_>> = rows
        .into_iter()
        .map(|row| row.iter().map(|cell| printable(cell)).collect())
        .collect();
    let width = |column| {
        rows.iter()
            .filter_map(|row| row.get(column))
            .map(|cell: &String| cell.chars().count())
            .max()
            .unwrap_or(0)
    };
    let widths: Vec<_> = (0..rows.first().map_or(0, Vec::len)).map(width).collect();
    let line = |row: &Vec<String>| {
        let cells: Vec<_> = row
            .iter()
            .zip(&widths)
            .map(|(cell, &width)| format!("{cell:width$}"))
            .collect();
        cells.join("  ").trim_end().to_owned()
    };
    rows.iter().map(line).collect::<Vec<_>>().join("\n")
}

pub fn align<const N: usize>(rows: impl IntoIterator<Item = [String; N]>) -> String {
    align_rows(rows.into_iter().map(Vec::from))
}

/// Rows under a heading, or the `empty` note if there are none.
pub fn table<const N: usize>(
    heading: [&str; N],
    rows: impl IntoIterator<Item = [String; N]>,
    empty: &str,
) -> String {
    let mut rows = rows.into_iter().peekable();
    if rows.peek().is_none() {
        empty.to_owned()
    } else {
        align([heading.map(str::to_owned)].into_iter().chain(rows))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn columns_line_up() {
        let rows = [["gate", "1"], ["a", "22"]].map(|row| row.map(str::to_owned));
        assert_eq!(
            table(["N", "HOPS"], rows, "none"),
            "N     HOPS\ngate  1\na     22"
        );
        assert_eq!(table(["N"], [], "none"), "none");
    }
}
