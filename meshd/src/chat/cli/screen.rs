//! Drawing the full-screen client. Everything that others wrote passes through [`printable`].

use ratatui::Frame;
use ratatui::layout::{Constraint, Layout, Rect};
use ratatui::style::{Color, Style, Stylize};
use ratatui::text::{Line, Span};
use ratatui::widgets::{Block, Borders, Paragraph};

use super::app::{Anchor, App, Panel};
use super::commands::{COMMANDS, KEYS};
use super::log::{announcement, clock, quote, tags};
use crate::chat::{Closure, Delivery, Entry, Notice};
use crate::text::{printable, printable_prose};

const HINT: &str =
    "/help: commands and keys   Tab: next room, or complete a name   PgUp/PgDn: scroll";
const CHOICE_HINT: &str =
    "Type a reply to the marked message.   Ctrl-R: an earlier one   Esc: cancel";
const CUT_OFF: &str = "This host is cut off. What you write stays here until another is in reach.";
/// The most lines that the pinned announcement and a notice each take.
const BANNER_LINES: usize = 3;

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
    let width = frame.area().width;
    let banners = banners(app, width);
    let notice = match (&app.notice, &app.chosen) {
        (Some(notice), _) => banner(&printable(notice), width, Style::new().yellow()),
        (None, Some(_)) => vec![CHOICE_HINT.yellow().into()],
        (None, None) => vec![HINT.dim().into()],
    };
    let [top, main, input, bottom] = Layout::vertical([
        Constraint::Length(banners.len() as u16),
        Constraint::Min(1),
        Constraint::Length(2),
        Constraint::Length(notice.len() as u16),
    ])
    .areas(frame.area());
    frame.render_widget(Paragraph::new(banners), top);
    frame.render_widget(Paragraph::new(notice), bottom);
    let sidebar = if main.width < WIDE { 0 } else { SIDEBAR };
    let [side, talk] =
        Layout::horizontal([Constraint::Length(sidebar), Constraint::Min(1)]).areas(main);
    if app.panel.is_some() {
        draw_panel(frame, app, main);
    } else {
        draw_sidebar(frame, app, side);
        draw_conversation(frame, app, talk);
    }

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
        Paragraph::new(printable_prose(app.input.value())).scroll((0, shift as u16)),
        field,
    );
    frame.set_cursor_position((
        field.x + app.input.visual_cursor().saturating_sub(shift) as u16,
        field.y,
    ));
}

fn banner(text: &str, width: u16, style: Style) -> Vec<Line<'static>> {
    let lines = textwrap::wrap(text, usize::from(width.max(1))).into_iter();
    let line = |text: std::borrow::Cow<'_, str>| Line::styled(text.into_owned(), style);
    lines.take(BANNER_LINES).map(line).collect()
}

/// What stays above every room.
fn banners(app: &App, width: u16) -> Vec<Line<'static>> {
    let alarm = Style::new().white().on_red().bold();
    let mut lines = Vec::new();
    if app.overview.is_cut_off {
        lines.extend(banner(CUT_OFF, width, alarm));
    }
    let mut show = |kind: &str, notice: &Notice, style| {
        let text = format!("{kind}, from {}: {}", notice.author_title, notice.text);
        lines.extend(banner(
            &printable_prose(&text.replace('\n', " ")),
            width,
            style,
        ));
    };
    let waiting = app.unconfirmed().count();
    if let Some(notice) = app.unconfirmed().next() {
        show("URGENT", notice, alarm);
    }
    let pinned = app
        .overview
        .announcements
        .iter()
        .find(|notice| notice.pinned);
    if let Some(pinned) = pinned.filter(|&pinned| Some(pinned) != app.unconfirmed().next()) {
        show(
            if pinned.urgent { "URGENT" } else { "Pinned" },
            pinned,
            Style::new().reversed(),
        );
    }
    match waiting {
        0 => {}
        1 => lines.push(Line::styled("Type /ok when you have read it.", alarm)),
        _ => lines.push(Line::styled(
            format!("Type /ok for the next of {waiting} urgent announcements."),
            alarm,
        )),
    }
    let closed = app
        .open_room()
        .and_then(|room| room.closed)
        .map(|closure| match closure {
            Closure::Removed => "You were removed from this room. /leave takes it off the list.",
            Closure::Ownerless => "This room's owner was revoked. /hand-over takes the room over.",
        });
    lines.extend(
        closed
            .into_iter()
            .flat_map(|why| banner(why, width, Style::new().yellow())),
    );
    lines
}

fn draw_panel(frame: &mut Frame<'_>, app: &mut App, area: Rect) {
    let width = usize::from(area.width);
    let row = |name: &str, meaning: &str| {
        let name = format!(" {:<21}", printable(name));
        let indent = " ".repeat(name.chars().count().min(width / 2));
        let options = textwrap::Options::new(width.max(2));
        let options = options.initial_indent(&name).subsequent_indent(&indent);
        let lines = textwrap::wrap(meaning, options).into_iter();
        Vec::from_iter(lines.map(|line| Line::from(line.into_owned())))
    };
    let (title, lines): (_, Vec<_>) = match &app.panel {
        None => return,
        Some(Panel::Help) => {
            let rows = COMMANDS.iter().chain(&KEYS);
            (
                "Commands and keys",
                rows.flat_map(|(name, meaning)| row(name, meaning))
                    .collect(),
            )
        }
        Some(Panel::Rooms(rooms)) => {
            let state = |joined| if joined { "joined" } else { "not joined" };
            (
                "Rooms",
                rooms
                    .iter()
                    .flat_map(|room| row(&room.name, state(room.joined)))
                    .collect(),
            )
        }
        Some(Panel::Announcements(notices)) => {
            let lines = notices.iter().flat_map(announcement);
            let wrap = |line: String| {
                Vec::from_iter(
                    textwrap::wrap(
                        &line,
                        textwrap::Options::new(width.max(MARGIN.len() + 2))
                            .subsequent_indent(MARGIN),
                    )
                    .into_iter()
                    .map(|part| Line::from(part.into_owned())),
                )
            };
            ("Announcements", lines.flat_map(wrap).collect())
        }
        Some(Panel::Found(entries, _)) if entries.is_empty() => {
            ("No message has those words", Vec::new())
        }
        Some(Panel::Found(entries, has_more)) => {
            let found = entries.iter().flat_map(|entry| {
                let place = format!(" {} {}", printable(&entry.room), clock(entry, "%Y-%m-%d"));
                [place.dim().into()]
                    .into_iter()
                    .chain(lines(entry, width, false))
            });
            (
                if *has_more {
                    "Found, and more before these; add a word"
                } else {
                    "Found"
                },
                found.collect(),
            )
        }
    };
    let [head, body] = Layout::vertical([Constraint::Length(1), Constraint::Min(0)]).areas(area);
    let last_top = lines.len().saturating_sub(body.height.into());
    let scroll = std::mem::take(&mut app.scroll);
    app.panel_top = (app.panel_top.min(last_top).saturating_add_signed(-scroll)).min(last_top);
    app.page_lines = body.height.saturating_sub(1).max(1) as isize;
    let note = if last_top > 0 {
        "PgUp/PgDn: more   Esc: back"
    } else {
        "Esc: back"
    };
    frame.render_widget(
        Line::from(vec![format!(" {title}  ").bold(), note.yellow()]),
        head,
    );
    let shown = lines.into_iter().skip(app.panel_top);
    frame.render_widget(Paragraph::new(Vec::from_iter(shown)), body);
}

fn draw_sidebar(frame: &mut Frame<'_>, app: &App, area: Rect) {
    let rooms = app.rooms.iter().map(|room| {
        let unread = match (room.unread, room.alerts) {
            _ if room.closed.is_some() => " (closed)".to_owned(),
            (0, _) => String::new(),
            (unread, 0) => format!(" ({unread})"),
            (unread, _) => format!(" ({unread}) !"),
        };
        let space = usize::from(SIDEBAR).saturating_sub(unread.len() + 2);
        let title = match (&room.owner, room.title.split_once('#')) {
            (Some(owner), Some((name, _))) => format!("{name} of {owner}"),
            _ => room.title.clone(),
        };
        let title = String::from_iter(title.chars().take(space));
        let line = Line::from(format!(" {title}{unread} "));
        if room.key == app.room {
            line.reversed()
        } else if room.alerts > 0 {
            line.yellow().bold()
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
        .position(|room| room.key == app.room)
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

/// `is_ours` says that this host signed it, so that it shows when others have it.
fn lines(entry: &Entry, width: usize, is_ours: bool) -> Vec<Line<'static>> {
    let is_with_others = entry.state.is_none() && entry.delivery == Some(Delivery::Others);
    let mark = if is_ours && is_with_others {
        '✓'
    } else {
        ' '
    };
    let time = format!("{mark}{:>5} ", clock(entry, "%H:%M"));
    let author = format!("{}{}: ", printable_prose(&entry.author_title), tags(entry));
    let head = format!("{time}{author}");
    let offer = (entry.file.as_ref()).map(|file| file.offer("/fetch", entry.short_id()));
    let text = offer.as_ref().unwrap_or(&entry.text).lines();
    let text = Vec::from_iter(text.map(printable_prose)).join("\n");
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
    let quote = quote(entry).map(|quote| Line::from(format!("{MARGIN}{quote}")).dim());
    let stress = |line: Line<'static>| {
        if entry.alert && !entry.room.starts_with('@') {
            line.yellow()
        } else {
            line
        }
    };
    let body = wrapped.iter().enumerate().map(line).map(stress);
    quote.into_iter().chain(body).collect()
}

/// The number of the line after the last one in view. The view holds on to an entry, not a line
/// number, so new messages and a new width do not move it.
fn end_of_view(app: &mut App, ids: &[String], height: usize) -> usize {
    let end_of = |id: &String| ids.iter().rposition(|other| other == id).map(|at| at + 1);
    let anchored = (app.anchor.as_ref())
        .and_then(|anchor| Some(end_of(&anchor.id)?.saturating_sub(anchor.lines_below)));
    let mut end =
        (anchored.unwrap_or(ids.len())).saturating_add_signed(-std::mem::take(&mut app.scroll));
    if std::mem::take(&mut app.has_new_choice)
        && let Some(chosen) = app.chosen.as_ref().and_then(end_of)
    {
        end = end.clamp(chosen, chosen + height / 2);
    }
    if std::mem::take(&mut app.seeks_unread)
        && let Some(start) = ids
            .iter()
            .position(|id| Some(id) == app.first_unread.as_ref())
    {
        end = start + height;
    }
    let end = end.clamp(height.min(ids.len()), ids.len());
    let last = end.checked_sub(1).filter(|_| end < ids.len());
    app.anchor = last.map(|at| Anchor {
        id: ids[at].clone(),
        lines_below: ids[end..].iter().take_while(|id| **id == ids[at]).count(),
    });
    end
}

fn draw_conversation(frame: &mut Frame<'_>, app: &mut App, area: Rect) {
    let [title, body] = Layout::vertical([Constraint::Length(1), Constraint::Min(0)]).areas(area);
    let height = usize::from(body.height);
    let me = app.people.iter().find(|person| person.this_host);
    let signature = me.map(|me| (me.name.as_str(), format!("via {})", me.name)));
    let mut ids = Vec::new();
    let mut all = Vec::new();
    for entry in &app.entries {
        let is_ours = (signature.as_ref())
            .is_some_and(|(name, guest)| entry.author == *name || entry.author.ends_with(guest));
        let is_chosen = app.chosen.as_ref() == Some(&entry.id);
        let is_first_unread = app.first_unread.as_ref() == Some(&entry.id);
        let divider = is_first_unread.then(|| Line::from(format!("{MARGIN}── unread ──")).yellow());
        for line in divider
            .into_iter()
            .chain(lines(entry, body.width.into(), is_ours))
        {
            ids.push(entry.id.clone());
            all.push(if is_chosen { line.reversed() } else { line });
        }
    }
    let end = end_of_view(app, &ids, height);
    app.at_top = end <= 2 * height;
    app.page_lines = height.saturating_sub(1).max(1) as isize;
    let shown = all[end.saturating_sub(height)..end].to_vec();
    app.in_view = ids[end.saturating_sub(height)..end]
        .iter()
        .cloned()
        .collect();
    let unseen = app
        .unread
        .iter()
        .filter(|unread| !app.in_view.contains(unread.id()))
        .count();
    let room = app.open_room().cloned().unwrap_or_default();
    let note = if unseen > 0 {
        format!("{unseen} unread; Ctrl-G goes to the first")
            .yellow()
            .bold()
    } else if app.anchor.is_some() {
        "more below; Esc goes to the end".yellow()
    } else {
        let owner = room.owner.map(|owner| format!("; owned by {owner}"));
        (room.members.join(", ") + &owner.unwrap_or_default()).dim()
    };
    frame.render_widget(
        Line::from(vec![format!(" {}  ", printable(&room.name)).bold(), note]),
        title,
    );
    frame.render_widget(Paragraph::new(shown), body);
}
