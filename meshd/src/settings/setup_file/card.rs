//! Finding the set-up file on a card, under whatever name an editor or a browser gave it.

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use meshcore::identity::{Invite, PublicKey};

use super::Setup;
use crate::text;

pub const FILE: &str = "meshd-setup.txt";
pub const FILE_BYTES: u64 = 65_536;
/// With one of these in its name, a file is a backup or has been put aside.
const ASIDE: [&str; 13] = [
    "bak", "backup", "old", "orig", "save", "swp", "tmp", "off", "disabled", "done", "used",
    "example", "sample",
];

/// Something whose name says that it is a set-up file.
pub struct Candidate {
    pub path: PathBuf,
    pub setup: Result<Setup>,
    /// The keys of the invites that can be made out in it, or none for one that is damaged.
    invites: Vec<Option<PublicKey>>,
}

/// Hidden files are left out, since macOS and editors make them beside the real one.
fn is_meant(name: &str) -> bool {
    let letters = name.replace(|c: char| !c.is_alphanumeric(), "");
    !name.starts_with('.') && letters.to_lowercase().contains("meshdsetup")
}

fn is_aside(name: &str) -> bool {
    let lower = name.to_lowercase();
    let mut words = lower.split(|c: char| !c.is_alphabetic());
    name.ends_with(['~', '#']) || words.any(|word| ASIDE.contains(&word))
}

impl Candidate {
    fn read(path: PathBuf, name: &str) -> Self {
        let mut invites = Vec::new();
        let mut read = || {
            ensure!(
                !is_aside(name),
                "its name marks it as a backup; to use it, rename it to {FILE}"
            );
            ensure!(
                path.is_file(),
                "it is not a plain file; save its text as plain text, named {FILE}"
            );
            let bytes = text::read(&path, FILE_BYTES)?;
            let found = Invite::find_all(&text::decode_lossy(&bytes));
            invites.extend(
                found
                    .iter()
                    .map(|invite| invite.as_ref().ok().map(Invite::key)),
            );
            Setup::parse(&bytes)
        };
        let setup = read().with_context(|| format!("cannot read {}", path.display()));
        Self {
            path,
            setup,
            invites,
        }
    }

    /// What it asks for, if it can be read and has an invite.
    pub fn unused(&self) -> Option<&Setup> {
        self.setup
            .as_ref()
            .ok()
            .filter(|setup| setup.invite.is_some())
    }

    pub fn has_the_usual_name(&self) -> bool {
        self.path
            .file_name()
            .is_some_and(|name| name.eq_ignore_ascii_case(FILE))
    }
}

/// The candidates in a directory, with the usual name first.
pub fn candidates(directory: &Path) -> Result<Vec<Candidate>> {
    let entries = fs::read_dir(directory).with_context(|| {
        format!(
            "cannot read the directory {}; name the one that holds {FILE}",
            directory.display()
        )
    })?;
    let named = entries.flatten().filter_map(|entry| {
        let name = entry.file_name().to_string_lossy().into_owned();
        is_meant(&name).then(|| Candidate::read(entry.path(), &name))
    });
    let mut found: Vec<_> = named.collect();
    found.sort_by_key(|file| (!file.has_the_usual_name(), file.path.clone()));
    Ok(found)
}

/// Takes out the one to carry out, for a host that joined with the invite `joined_with`. Files stay
/// on a card, so neither a used one nor a discarded attempt may hide the one that counts.
pub fn choose(files: &mut Vec<Candidate>, joined_with: Option<PublicKey>) -> Option<Candidate> {
    let rank = |file: &Candidate| {
        let has_new_invite = file.invites.iter().any(|&key| key != joined_with);
        match &file.setup {
            Ok(setup) if setup.invite.is_some() => 0,
            Err(_) if has_new_invite || joined_with.is_none() || file.has_the_usual_name() => 1,
            Ok(_) => 2,
            Err(_) => 3,
        }
    };
    let (index, _) = files
        .iter()
        .enumerate()
        .min_by_key(|(_, file)| rank(file))?;
    Some(files.remove(index))
}

/// Fails if another file asks for something else, which the next start would then carry out.
pub fn check_rivals(setup: &Setup, path: &Path, others: &[Candidate]) -> Result<()> {
    let is_rival = |other: &&Candidate| other.unused().is_some_and(|other| other != setup);
    match others.iter().find(is_rival) {
        Some(rival) => bail!(
            "{} and {} both have an invite; delete the one that is not meant",
            path.display(),
            rival.path.display()
        ),
        None => Ok(()),
    }
}

#[cfg(test)]
mod tests {
    use std::process::Command;

    use super::*;

    const INVITE: &str = include_str!("../../../../tests/stored/v1/invite.txt");
    const MEANT: [&str; 10] = [
        "meshd-setup.txt",
        "MESHD-SETUP.TXT.txt",
        "meshd-setup",
        "meshd-setup.rtf",
        "meshd-setup.txt.rtf",
        "meshd-setup.docx",
        "meshd-setup (1).txt",
        "Copy of meshd-setup.txt",
        "meshd_setup.txt",
        "Meshd set-up.txt",
    ];

    fn chosen(
        files: &[(&str, &str)],
        joined_with: Option<PublicKey>,
    ) -> Option<(String, Result<Setup, String>)> {
        let card = tempfile::tempdir().unwrap();
        for (name, text) in files {
            fs::write(card.path().join(name), text).unwrap();
        }
        let file = choose(&mut candidates(card.path()).unwrap(), joined_with)?;
        let name = file.path.file_name().unwrap().to_str().unwrap().to_owned();
        Some((name, file.setup.map_err(|error| format!("{error:#}"))))
    }

    #[test]
    fn a_file_is_found_under_any_name_that_means_it() {
        for name in MEANT {
            let (_, setup) = chosen(&[(name, INVITE)], None).expect(name);
            assert_eq!(setup.unwrap().invite, INVITE.parse().ok(), "{name}");
        }
        for name in [
            "._meshd-setup.txt",
            ".meshd-setup.txt.swp",
            "meshd-result.txt",
            "setup.txt",
        ] {
            assert!(chosen(&[(name, INVITE)], None).is_none(), "{name}");
        }
        for name in [
            "meshd-setup.txt~",
            "meshd-setup.txt.bak",
            "meshd-setup-old.txt",
        ] {
            let (_, setup) = chosen(&[(name, INVITE)], None).unwrap();
            assert!(setup.unwrap_err().contains("rename it"), "{name}");
        }
    }

    #[test]
    fn the_service_starts_for_each_of_those_names() {
        let unit = include_str!("../../../../packaging/meshd-setup.service");
        let globs = unit
            .lines()
            .filter_map(|line| line.strip_prefix("ConditionPathExistsGlob=|"));
        let patterns: Vec<_> = globs.filter_map(|glob| glob.rsplit('/').next()).collect();
        assert_eq!(patterns.len(), 3);
        for (pattern, name) in patterns
            .iter()
            .flat_map(|pattern| MEANT.map(|name| (pattern, name)))
        {
            let script = format!("case $0 in {pattern}) ;; *) exit 1 ;; esac");
            let status = Command::new("sh").args(["-c", &script, name]).status();
            assert!(status.unwrap().success(), "{name}");
        }
    }

    #[test]
    fn what_stays_on_a_card_does_not_hide_the_file_that_counts() {
        let rich = format!("{{\\rtf1 invite = {}}}", INVITE.trim());
        let (used, rich) = ((FILE, "invite ="), ("meshd-setup.rtf", rich.as_str()));
        let same = INVITE.parse().ok().as_ref().map(Invite::key);
        let other = include_str!("../../../../tests/stored/v2/invite.txt");
        let other = other.parse().ok().as_ref().map(Invite::key);
        assert!(other.is_some() && other != same);
        for (files, joined_with, expected) in [
            ([rich, (FILE, INVITE)], None, FILE),
            (
                [used, ("meshd-setup (1).txt", INVITE)],
                other,
                "meshd-setup (1).txt",
            ),
            ([used, rich], None, rich.0),
            ([used, rich], other, rich.0),
            ([used, rich], same, FILE),
            ([used, ("meshd-setup.bak", INVITE)], other, FILE),
        ] {
            assert_eq!(
                chosen(&files, joined_with).unwrap().0,
                expected,
                "{files:?}"
            );
        }
    }
}
