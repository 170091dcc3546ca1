//! Small pieces of HTML. Those that take text escape it.

use qualm_common::text::printable;

use super::table::Row;

pub fn escaped(text: &str) -> String {
    let mut html = String::with_capacity(text.len());
    for c in printable(text).chars() {
        match c {
            '&' => html.push_str("&amp;"),
            '<' => html.push_str("&lt;"),
            '>' => html.push_str("&gt;"),
            '"' => html.push_str("&quot;"),
            '\'' => html.push_str("&#39;"),
            _ => html.push(c),
        }
    }
    html
}

pub fn note(text: &str) -> String {
    format!("<p class=\"note\">{}</p>\n", escaped(text))
}

/// Says so when a list has been cut, and how to get the rest.
pub fn cut_note(shown: usize, of: usize, what: &str) -> String {
    if shown >= of {
        return String::new();
    }
    note(&format!(
        "Showing {shown} of {of} {what}. Narrow the report with --node, --since or --until."
    ))
}

pub fn section(number: usize, title: &str, html: &str) -> String {
    format!(
        "<section id=\"part-{number}\">\n<h2>{}</h2>\n{html}</section>",
        escaped(title)
    )
}

/// A title that ends in `#` heads a column of figures, which go right.
pub fn table(rows: impl IntoIterator<Item = Row>) -> String {
    let cell = |tag: &str, title: &str, text: &str| {
        let class = title.ends_with('#').then_some(" class=\"figure\"");
        format!("<{tag}{}>{}</{tag}>", class.unwrap_or(""), escaped(text))
    };
    let heading = |(title, _): &(&str, _)| cell("th", title, title.trim_end_matches('#'));
    let mut html = String::new();
    for row in rows {
        if html.is_empty() {
            html = format!("<tr>{}</tr>\n", row.iter().map(heading).collect::<String>());
        }
        let cells = row.iter().map(|(title, text)| cell("td", title, text));
        html += &format!("<tr>{}</tr>\n", cells.collect::<String>());
    }
    format!("<div class=\"scroll\"><table>\n{html}</table></div>\n")
}

/// Each entry is a CSS class and its label.
pub fn legend<'a>(entries: impl IntoIterator<Item = (&'a str, &'a str)>) -> String {
    let entry =
        |(class, label)| format!("<span><i class=\"{class}\"></i>{}</span>", escaped(label));
    format!(
        "<p class=\"legend\">{}</p>\n",
        entries.into_iter().map(entry).collect::<String>()
    )
}

/// A part that folds away, with a remark beside its title.
pub fn details(title: &str, remark: &str, open: bool, html: &str) -> String {
    let (title, remark) = (escaped(title), escaped(remark));
    let open = if open { " open" } else { "" };
    format!("<details{open}><summary>{title}<small>{remark}</small></summary>\n{html}</details>\n")
}
