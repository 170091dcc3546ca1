//! Refuses a text that would cost the TOML parser too much memory, before the parser sees it.
//!
//! The parser holds up to 150 bytes for a token and 600 for a table or a list, so a file's size
//! alone bounds too little.

use toml_parser::Source;
use toml_parser::lexer::TokenKind;

use super::problem::{Checked, Problem};

const MAX_TOKENS: usize = 1_000_000;
const MAX_TABLES: usize = 100_000;

pub fn check(text: &str) -> Checked<()> {
    use TokenKind::{Atom, Dot, Equals, LeftCurlyBracket, LeftSquareBracket, Newline, Whitespace};
    let (mut tables, mut before) = (0, [Newline; 2]);
    for (count, token) in Source::new(text).lex().enumerate() {
        tables += usize::from(match (before, token.kind()) {
            // These are the second bracket of a `[[header]]` and the point in a number.
            ([Newline, LeftSquareBracket], LeftSquareBracket) | ([Equals, Atom], Dot) => false,
            (_, kind) => matches!(kind, LeftSquareBracket | LeftCurlyBracket | Dot),
        });
        if token.kind() != Whitespace {
            before = [before[1], token.kind()];
        }
        let limit = if count > MAX_TOKENS {
            format!("{MAX_TOKENS} words, signs and spaces")
        } else if tables > MAX_TABLES {
            format!("{MAX_TABLES} tables and lists")
        } else {
            continue;
        };
        return Err(Problem {
            offset: Some(token.span().start()),
            message: format!(
                "the file is over the limit of {limit}: ranges such as db-{{1..99}} are shorter"
            ),
        });
    }
    Ok(())
}
