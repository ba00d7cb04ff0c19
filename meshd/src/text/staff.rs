//! Nicknames that a reader would take for an event's staff.

use super::likeness;

/// Refused anywhere in a nickname, in English, German, French and Spanish.
const STEMS: &str = "organis organiz moderat moderador security official firstaid \
    helpdesk infodesk infopoint announcement paramedic veranstalt sicherheit sanitäter offiziell \
    erstehilfe polizei feuerwehr durchsage sécurité officiel secouriste seguridad primerosauxilios \
    ambulan emergenc";
/// Refused at the start or the end of a word. They are so short that names have them in the middle.
const AFFIXES: &str = "admin staff";
/// Refused only as words of their own, since they are also parts of harmless ones.
const WORDS: &str = "mod mods crew team medic medics police steward support \
    system meshd orga ordner sani notarzt équipe secours pompiers personnel equipo oficial policía \
    bomberos médico";

/// Names and ordinary words that have one of the [`STEMS`] or [`AFFIXES`] in them. Of the 59,000
/// first and last names in the Faker library's locales, only Medić, Sani and Steward are refused.
const HARMLESS: &str =
    "staffan stafford falstaff gustaff flagstaff wagstaff longstaff bickerstaff organism organist";

/// Splits at whatever is no letter or digit, and where a capital follows a small letter.
fn words(nickname: &str) -> Vec<String> {
    let mut spaced = String::new();
    for c in nickname.chars() {
        if c.is_uppercase() && spaced.ends_with(char::is_lowercase) {
            spaced.push(' ');
        }
        spaced.push(c);
    }
    let words = spaced.split(|c: char| !c.is_alphanumeric());
    words.map(str::to_owned).collect()
}

/// Whether a nickname has a word for staff in it, however it is spelled or spaced.
pub fn poses_as_staff(nickname: &str) -> bool {
    let plain = |text: &str| {
        likeness(text)
            .replace('3', "e")
            .replace('4', "a")
            .replace('7', "t")
    };
    let nickname = nickname.replace('@', "a").replace('$', "s");
    let mut words = words(&nickname);
    let is_harmless = |word: &str| {
        HARMLESS
            .split(' ')
            .any(|harmless| plain(harmless) == plain(word.trim_matches(char::is_numeric)))
    };
    words.retain(|word| !is_harmless(word));
    let whole = plain(&words.concat());
    let runs = (0..words.len()).flat_map(|start| (start..words.len()).map(move |end| start..=end));
    let runs = Vec::from_iter(runs.flat_map(|run| {
        let run = words[run].concat();
        [plain(&run), plain(run.trim_matches(char::is_numeric))]
    }));
    let has_affix = |word: &String| {
        let word = plain(word);
        let mut affixes = AFFIXES.split(' ').map(plain);
        affixes.any(|affix| word.starts_with(&affix) || word.ends_with(&affix))
    };
    let bare = words
        .iter()
        .map(|word| word.trim_matches(char::is_numeric).to_owned());
    let mut stems = STEMS.split_whitespace();
    stems.any(|stem| whole.contains(&plain(stem)))
        || bare.chain(words.clone()).any(|word| has_affix(&word))
        || (WORDS.split_whitespace().chain(AFFIXES.split(' ')))
            .any(|word| runs.contains(&plain(word)))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn words_for_staff_are_found_in_any_spelling_and_harmless_names_pass() {
        let posing = "Organiser,the organizer,0RGANISER,Оrganiser,O r g a n i s e r,Admin,adm1n,\
            4dmin,@dmin,admin42,EventAdmin,Kim (staff),S.T.A.F.F.,ＳＴＡＦＦ,First Aid,Orga-Team,\
            Veranstalterin,Sécurité,Securite,Organización,MODERATOR,siteadmin,A d m i n s,Administrator,xX_admin_Xx,eventstaff7,Staffmember,a\u{200b}dmin";
        for nickname in posing.split(',') {
            assert!(poses_as_staff(nickname), "{nickname}");
        }
        let harmless = "Kim,Badminton Bob,Morgan,Stafford,Staffan 2,Screwball,Padmini,Mustaffa,Brad Minh,Vlad Minsky,Ad Minh,Flagstaff,Modesty,Sania,Steam,明,Zoë 42";
        for nickname in harmless.split(',') {
            assert!(!poses_as_staff(nickname), "{nickname}");
        }
    }
}
