//! Drawing the full-screen client. Everything that others wrote passes through [`printable`].

use ratatui::Frame;
use ratatui::layout::{Constraint, Layout, Rect};
use ratatui::style::{Color, Style, Stylize};
use ratatui::text::{Line, Span};
use ratatui::widgets::{Block, Borders, Paragraph};

use super::app::{App, HELP};
use super::clock;
use crate::chat::Entry;
use crate::text::printable;

const SIDEBAR: u16 = 22;
/// Narrower than this, the conversation gets the whole width.
const WIDE: u16 = 60;
/// The time's column. Further lines start after it, so that no text can pass for another message.
const MARGIN: &str = "        ";
const COLORS: [Color; 6] = [
    Color::Cyan,
    Color::Green,
    Color::Yellow,
    Color::Magenta,
    Color::Blue,
    Color::Red,
];

pub fn draw(frame: &mut Frame<'_>, app: &mut App) {
    let [main, input, notice] = Layout::vertical([
        Constraint::Min(1),
        Constraint::Length(2),
        Constraint::Length(1),
    ])
    .areas(frame.area());
    let sidebar = if main.width < WIDE { 0 } else { SIDEBAR };
    let [side, talk] =
        Layout::horizontal([Constraint::Length(sidebar), Constraint::Min(1)]).areas(main);
    draw_sidebar(frame, app, side);
    draw_conversation(frame, app, talk);

    let block = Block::new()
        .borders(Borders::TOP)
        .border_style(Style::new().dim());
    let width = usize::from(input.width.saturating_sub(3));
    let [prompt, field] =
        Layout::horizontal([Constraint::Length(2), Constraint::Min(1)]).areas(block.inner(input));
    let shift = app.input.visual_scroll(width);
    frame.render_widget(block, input);
    frame.render_widget(">".bold(), prompt);
    frame.render_widget(
        Paragraph::new(printable(app.input.value())).scroll((0, shift as u16)),
        field,
    );
    frame.set_cursor_position((
        field.x + app.input.visual_cursor().saturating_sub(shift) as u16,
        field.y,
    ));
    frame.render_widget(
        if app.notice == HELP {
            HELP.dim()
        } else {
            printable(&app.notice).yellow()
        },
        notice,
    );
}

fn draw_sidebar(frame: &mut Frame<'_>, app: &App, area: Rect) {
    let rooms = app.rooms.iter().map(|room| {
        let unread = if room.unread > 0 {
            format!(" ({})", room.unread)
        } else {
            String::new()
        };
        let line = Line::from(format!(" {}{unread} ", room.title));
        if room.name == app.room {
            line.reversed()
        } else if room.unread > 0 {
            line.bold()
        } else {
            line
        }
    });
    let people = app.people.iter().map(|person| match person.reachable {
        true => Line::from(vec![
            " ● ".green(),
            Span::from(&person.title),
            if person.this_host { " (you)" } else { "" }.dim(),
        ]),
        false => Line::from(format!(" ○ {}", person.title)).dim(),
    });
    let reachable = app.people.iter().filter(|person| person.reachable).count();
    let heading = [
        Line::default(),
        Line::from(format!("Reachable: {reachable} of {}", app.people.len())).bold(),
    ];
    let lines: Vec<_> = [Line::from("Rooms").bold()]
        .into_iter()
        .chain(rooms)
        .chain(heading)
        .chain(people)
        .collect();
    let selected = app
        .rooms
        .iter()
        .position(|room| room.name == app.room)
        .unwrap_or(0) as u16;
    let block = Block::new()
        .borders(Borders::RIGHT)
        .border_style(Style::new().dim());
    frame.render_widget(
        Paragraph::new(lines)
            .scroll(((selected + 2).saturating_sub(area.height), 0))
            .block(block),
        area,
    );
}

fn lines(entry: &Entry, width: usize) -> Vec<Line<'static>> {
    let state = entry
        .state
        .as_ref()
        .map_or(String::new(), |state| format!(" [{state}]"));
    let time = format!("{:>6} ", clock(entry, "%H:%M"));
    let author = format!("{}{state}: ", printable(entry.shown_author()));
    let head = format!("{time}{author}");
    let text = entry
        .text
        .lines()
        .map(printable)
        .collect::<Vec<_>>()
        .join("\n");
    let color = COLORS[usize::from(entry.author_id.to_bytes()[0]) % COLORS.len()];
    let style = if entry.guest.is_some() {
        Style::new().italic()
    } else {
        Style::new().fg(color).bold()
    };
    let wrapped = textwrap::wrap(
        &text,
        textwrap::Options::new(width.max(MARGIN.len() + 2))
            .initial_indent(&head)
            .subsequent_indent(MARGIN),
    );
    let line = |(index, line): (usize, &std::borrow::Cow<'_, str>)| match line
        .strip_prefix(&head)
        .filter(|_| index == 0)
    {
        Some(rest) => Line::from(vec![
            time.clone().dim(),
            Span::styled(author.clone(), style),
            rest.to_owned().into(),
        ]),
        None => Line::from(line.to_string()),
    };
    wrapped.iter().enumerate().map(line).collect()
}

fn draw_conversation(frame: &mut Frame<'_>, app: &mut App, area: Rect) {
    let [title, body] = Layout::vertical([Constraint::Length(1), Constraint::Min(0)]).areas(area);
    let height = usize::from(body.height);
    let all: Vec<_> = app
        .entries
        .iter()
        .flat_map(|entry| {
            lines(entry, body.width.into())
                .into_iter()
                .map(move |line| (&entry.id, line))
        })
        .collect();
    // The view holds on to an entry, not a line number, so new messages and a new width do not move
    // it.
    let anchored = app.anchor.as_ref().and_then(|(id, below)| {
        Some((all.iter().rposition(|(entry, _)| *entry == id)? + 1).saturating_sub(*below))
    });
    let end = anchored
        .unwrap_or(all.len())
        .saturating_add_signed(-std::mem::take(&mut app.scroll))
        .clamp(height.min(all.len()), all.len());
    let last = end.checked_sub(1).filter(|_| end < all.len()).map(|at| {
        let (entry, _) = all[at];
        entry
    });
    app.anchor = last.map(|id| {
        (
            id.clone(),
            all[end..]
                .iter()
                .take_while(|(entry, _)| *entry == id)
                .count(),
        )
    });
    app.at_top = end <= 2 * height;
    app.page_lines = height.saturating_sub(1).max(1) as isize;
    let shown: Vec<_> = all[end.saturating_sub(height)..end]
        .iter()
        .map(|(_, line)| line.clone())
        .collect();
    let members = app
        .rooms
        .iter()
        .find(|room| room.name == app.room)
        .map(|room| room.members.join(", "))
        .unwrap_or_default();
    let note = if app.anchor.is_some() {
        "more below; Esc goes to the end".yellow()
    } else {
        members.dim()
    };
    frame.render_widget(
        Line::from(vec![format!(" {}  ", printable(&app.room)).bold(), note]),
        title,
    );
    frame.render_widget(Paragraph::new(shown), body);
}
