//! Prometheus's text format.
//!
//! The `prometheus-client` crate does not escape label values, and node names may hold quotes.

use std::fmt::Write;

#[derive(Default)]
pub struct Page(String);

impl Page {
    /// By Prometheus's convention a name that ends in `_total` is a counter, and any other a gauge.
    pub fn family<'a>(&'a mut self, name: &'a str, help: &str) -> Family<'a> {
        let kind = if name.ends_with("_total") {
            "counter"
        } else {
            "gauge"
        };
        self.0 += &format!("# HELP {name} {help}\n# TYPE {name} {kind}\n");
        Family {
            text: &mut self.0,
            name,
        }
    }

    pub fn into_text(self) -> String {
        self.0
    }
}

pub struct Family<'a> {
    text: &'a mut String,
    name: &'a str,
}

impl Family<'_> {
    pub fn sample(&mut self, labels: &[(&str, &str)], value: f64) {
        self.text.push_str(self.name);
        for (index, (name, value)) in labels.iter().enumerate() {
            self.text.push(if index == 0 { '{' } else { ',' });
            self.text.push_str(name);
            self.text.push('=');
            self.quote(value);
        }
        if !labels.is_empty() {
            self.text.push('}');
        }
        // Writing to a string cannot fail.
        let _ = writeln!(self.text, " {value}");
    }

    fn quote(&mut self, value: &str) {
        self.text.push('"');
        for c in value.chars() {
            match c {
                '"' | '\\' => self.text.extend(['\\', c]),
                '\n' => self.text.push_str("\\n"),
                _ => self.text.push(c),
            }
        }
        self.text.push('"');
    }
}
