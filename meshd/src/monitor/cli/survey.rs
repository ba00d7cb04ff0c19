//! `meshd survey`: a live view for whoever carries a relay.

use std::io::IsTerminal;
use std::time::Duration;

use anyhow::Result;
use crossterm::cursor::MoveTo;
use crossterm::style::{Color, Stylize};
use crossterm::terminal::{Clear, ClearType};

use crate::control;
use crate::control::listing::{self, Format};
use crate::monitor::control::Request;
use crate::monitor::survey::{Grade, Survey, SurveyedLink};
use crate::state::StateDir;
use crate::text::printable;
use crate::text::table::table;
use crate::text::terminal::say;

const REFRESH: Duration = Duration::from_secs(1);
/// The lines around the table's rows.
const FRAME_LINES: usize = 6;

fn bar(link: &SurveyedLink) -> String {
    let (filled, word) = match link.grade {
        Grade::Good => (3, "strong"),
        Grade::Fair => (2, "usable"),
        Grade::Poor => (1, "weak"),
        Grade::None => (0, "silent"),
    };
    format!("{}{} {word}", "█".repeat(filled), "░".repeat(3 - filled))
}

fn links(links: &[SurveyedLink]) -> String {
    let row = |link: &SurveyedLink| {
        let signal = link
            .signal_dbm
            .map_or("-".to_owned(), |dbm| format!("{dbm} dBm"));
        [
            link.title.clone(),
            bar(link),
            signal,
            format!("{} Mb/s", link.mbps),
        ]
    };
    table(
        ["NEIGHBOUR", "LINK", "SIGNAL", "SPEED"],
        links.iter().map(row),
        "",
    )
}

fn screen(mut survey: Survey) -> String {
    let colour = match survey.grade {
        Grade::Good => Color::Green,
        Grade::Fair => Color::Yellow,
        Grade::Poor | Grade::None => Color::Red,
    };
    let height = crossterm::terminal::size().map_or(usize::MAX, |(_, rows)| rows.into());
    survey
        .neighbors
        .truncate(height.saturating_sub(FRAME_LINES).max(2));
    let verdict = printable(&survey.verdict).with(colour).bold();
    let hint = "Stand still for ten seconds before you trust it. Ctrl-C ends this.";
    format!("{verdict}\n\n{}\n\n{hint}", links(&survey.neighbors))
}

/// Prints once, unless a person is watching.
pub fn run(state: &StateDir, format: Format) -> Result<()> {
    if format.json || !std::io::stdout().is_terminal() {
        let lay_out = |survey: Survey| {
            format!(
                "{}\n{}",
                printable(&survey.verdict),
                links(&survey.neighbors)
            )
        };
        return listing::show(state, Request::Survey, format, lay_out);
    }
    loop {
        let survey = serde_json::from_value(control::ask(state, &Request::Survey)?)?;
        say(format_args!(
            "{}{}{}",
            MoveTo(0, 0),
            Clear(ClearType::All),
            screen(survey)
        ))?;
        std::thread::sleep(REFRESH);
    }
}
