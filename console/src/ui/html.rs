//! Small pieces of HTML.

use maud::{Markup, Render, html};
use qualm_common::text::printable;

use super::table::Row;

/// Text that did not come from the program itself, such as a name or evidence.
///
/// maud escapes markup in any text. This type also spells out the characters that would reverse a
/// line, or that XML has no way to write.
pub struct Text<'a>(pub &'a str);

impl Render for Text<'_> {
    fn render_to(&self, markup: &mut String) {
        let legal = printable(self.0).replace(['\u{fffe}', '\u{ffff}'], "\u{fffd}");
        legal.render_to(markup);
    }
}

pub fn note(text: &str) -> Markup {
    html! { p.note { (Text(text)) } "\n" }
}

/// Says so when a list has been cut, and how to get the rest.
pub fn cut_note(shown: usize, of: usize, what: &str) -> Markup {
    if shown >= of {
        return Markup::default();
    }
    note(&format!(
        "Showing {shown} of {of} {what}. Narrow the report with --node, --since or --until."
    ))
}

/// A title that ends in `#` heads a column of figures, which are aligned to the right.
pub fn table(rows: impl IntoIterator<Item = Row>) -> Markup {
    let class_of = |title: &str| title.ends_with('#').then_some("figure");
    let mut rows = rows.into_iter().peekable();
    html! {
        div.scroll {
            table {
                @if let Some(first) = rows.peek() {
                    tr {
                        @for (title, _) in first {
                            th class=[class_of(title)] { (title.trim_end_matches('#')) }
                        }
                    }
                    "\n"
                }
                @for row in rows {
                    tr {
                        @for (title, text) in &row {
                            td class=[class_of(title)] { (Text(text)) }
                        }
                    }
                    "\n"
                }
            }
        }
    }
}

/// A table whose last column holds sentences, and is the only one that wraps.
pub fn table_of_sentences(rows: impl IntoIterator<Item = Row>) -> Markup {
    html! { div.incidents { (table(rows)) } }
}

/// Each entry is a CSS class and its label.
pub fn legend<'a>(entries: impl IntoIterator<Item = (&'a str, &'a str)>) -> Markup {
    html! {
        p.legend {
            @for (class, label) in entries {
                span { i class=(class) {} (Text(label)) }
            }
        }
    }
}

/// A part that folds away, with a remark beside its title.
pub fn details(title: &str, remark: &str, is_open: bool, content: Markup) -> Markup {
    html! {
        details open[is_open] {
            summary { (Text(title)) small { (Text(remark)) } }
            (content)
        }
    }
}
