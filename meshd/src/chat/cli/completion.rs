//! Completing the word before the cursor, as Tab does.

/// The ways to complete one word, which repeated presses go through in turn.
pub struct Completion {
    before: String,
    after: String,
    choices: Vec<String>,
    next: usize,
}

/// What a word can be.
pub struct Vocabulary {
    /// With their slashes.
    pub commands: Vec<String>,
    pub rooms: Vec<String>,
    /// Members and guests, without an `@`.
    pub names: Vec<String>,
}

impl Completion {
    /// `cursor` counts characters.
    pub fn start(line: &str, cursor: usize, vocabulary: Vocabulary) -> Self {
        let end = line
            .char_indices()
            .nth(cursor)
            .map_or(line.len(), |(at, _)| at);
        // A nickname may have spaces.
        let begins_name = |&at: &usize| {
            let typed = line[at + 1..end].to_lowercase();
            vocabulary
                .names
                .iter()
                .any(|name| name.to_lowercase().starts_with(&typed))
        };
        let start = line[..end].rfind(' ').map_or(0, |space| space + 1);
        let mention = line[..start].rfind('@').filter(begins_name);
        let start = mention.unwrap_or(start);
        let (before, word) = (&line[..start], &line[start..end]);
        let takes_names = ["/msg ", "/add ", "/remove ", "/private "]
            .iter()
            .any(|command| before.starts_with(command));
        let choices = if before.is_empty() && word.starts_with('/') {
            vocabulary.commands
        } else if before == "/join " {
            vocabulary.rooms
        } else if takes_names {
            vocabulary.names
        } else {
            Vec::from_iter(vocabulary.names.iter().map(|name| format!("@{name}")))
        };
        let bare = |text: &str| text.trim_start_matches(['@', '+', '#']).to_lowercase();
        let fits = |choice: &String| bare(choice).starts_with(&bare(word));
        Self {
            choices: choices.into_iter().filter(fits).collect(),
            before: before.to_owned(),
            after: line[end..].trim_start().to_owned(),
            next: 0,
        }
    }

    /// The line with the next choice in it, and the cursor's place after that.
    pub fn advance(&mut self) -> Option<(String, usize)> {
        let choice = self.choices.get(self.next)?;
        self.next = (self.next + 1) % self.choices.len();
        let head = format!("{}{choice} ", self.before);
        Some((format!("{head}{}", self.after), head.chars().count()))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn complete(line: &str, cursor: usize) -> Vec<String> {
        let list = |words: &str| words.split(',').map(str::to_owned).collect();
        let vocabulary = Vocabulary {
            commands: list("/help,/join"),
            rooms: list("general,+gear"),
            names: list("gate,Gül K,bar"),
        };
        let mut completion = Completion::start(line, cursor, vocabulary);
        let lines = std::iter::from_fn(|| completion.advance());
        lines.take(3).map(|(line, _)| line).collect()
    }

    #[test]
    fn a_word_completes_to_what_its_place_takes() {
        assert_eq!(complete("ä g", 3), ["ä @gate ", "ä @Gül K ", "ä @gate "]);
        assert_eq!(complete("@B come", 2)[0], "@bar come");
        assert_eq!(complete("/msg @b", 7)[0], "/msg bar ");
        assert_eq!(
            complete("/join ge", 8)[..2],
            ["/join general ", "/join +gear "]
        );
        assert_eq!(complete("/h", 2)[0], "/help ");
        assert_eq!(complete("hi @gül k", 9)[0], "hi @Gül K ");
        assert!(complete("x", 1).is_empty());
    }
}
