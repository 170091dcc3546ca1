//! The console's flags, and what the environment says of the terminal.

use clap::builder::{FalseyValueParser, PossibleValue};

use crate::base::observed::Observed;
use crate::ui::tui;
use crate::ui::tui::{Look, Theme};

#[derive(Clone, Debug, Default, clap::Args)]
#[group(id = "console")]
pub struct ConsoleFlags {
    /// The colours [default: auto, or mono when NO_COLOR is set]
    #[arg(long, env = "QUALM_THEME", value_enum, ignore_case = true)]
    theme: Option<Theme>,
    /// Draw with ASCII characters only
    #[arg(long, env = "QUALM_ASCII", value_parser = FalseyValueParser::new())]
    ascii: bool,
    /// Show times in UTC instead of local time
    #[arg(long, env = "QUALM_UTC", value_parser = FalseyValueParser::new())]
    utc: bool,
    /// Leave the mouse to the terminal, for selecting text
    #[arg(long, env = "QUALM_NO_MOUSE", value_parser = FalseyValueParser::new())]
    no_mouse: bool,
}

impl clap::ValueEnum for Theme {
    fn value_variants<'a>() -> &'a [Self] {
        &Self::ALL
    }

    fn to_possible_value(&self) -> Option<PossibleValue> {
        let value = |name, help| PossibleValue::new(name).help(help);
        Some(match self {
            Self::Auto => value("auto", "Mid-tones that read on any background"),
            Self::Dark => value("dark", "For a dark background"),
            Self::Light => value("light", "For a light background"),
            Self::Colorblind => value(
                "colorblind",
                "Blue, yellow and orange instead of green and red",
            )
            .alias("colourblind"),
            Self::Mono => value("mono", "No colour"),
        })
    }
}

impl ConsoleFlags {
    /// Runs the console until the user quits.
    pub fn open(&self, source: Observed) -> anyhow::Result<()> {
        let look = self.look(|name| std::env::var(name).ok());
        tui::run(source, look, !self.no_mouse)
    }

    fn look(&self, variable: impl Fn(&str) -> Option<String>) -> Look {
        let set = |name: &str| variable(name).filter(|value| !value.is_empty());
        let term = set("TERM").unwrap_or_default();
        let is_basic = term == "dumb" || term.starts_with("vt");
        let locale = ["LC_ALL", "LC_CTYPE", "LANG"].into_iter().find_map(set);
        let lacks_unicode = locale.is_some_and(|name| !name.to_lowercase().contains("utf"));
        let unasked = if is_basic || set("NO_COLOR").is_some() {
            Theme::Mono
        } else {
            Theme::Auto
        };
        let has_many = term.contains("256") || set("COLORTERM").is_some();
        Look {
            theme: self.theme.unwrap_or(unasked),
            sixteen_colours: !has_many,
            // The Linux console's font has no Braille.
            ascii: self.ascii || lacks_unicode || is_basic || term == "linux",
            utc: self.utc,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn look(args: &ConsoleFlags, variables: &[(&str, &str)]) -> Look {
        args.look(|name| {
            let found = variables.iter().find(|(key, _)| *key == name);
            found.map(|(_, value)| (*value).to_owned())
        })
    }

    #[test]
    fn the_environment_sets_what_no_flag_does() {
        let plain = ConsoleFlags::default();
        let modern = [("TERM", "xterm-256color"), ("LANG", "de_DE.UTF-8")];
        assert_eq!(look(&plain, &modern), Look::default());
        assert!(look(&plain, &[("TERM", "xterm")]).sixteen_colours);
        assert!(look(&plain, &[("LC_ALL", "C"), modern[1]]).ascii);
        assert_eq!(look(&plain, &[("NO_COLOR", "1")]).theme, Theme::Mono);
        assert_eq!(look(&plain, &[("NO_COLOR", "")]).theme, Theme::Auto);
        let light = ConsoleFlags {
            theme: Some(Theme::Light),
            ..plain
        };
        assert_eq!(look(&light, &[("NO_COLOR", "1")]).theme, Theme::Light);
    }
}
