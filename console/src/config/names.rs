//! Ranges such as `db-{1..3}`, and the nodes that a name or a pattern picks.

use std::collections::BTreeMap;

use qualm_common::model::group::Selector;
use qualm_common::model::id::{MAX_NAME_BYTES, Name};
use qualm_common::text::nearest;
use toml::Spanned;

use super::NodePlan;
use super::text::{Checked, Place};
use super::value::Several;

/// For a whole file, once ranges and patterns are spelt out.
const MAX_NAMES: usize = 500_000;
/// Each is tried on every node.
const MAX_PATTERNS: usize = 2_000;

/// RandomOutages out names, and keeps count so that a small file cannot ask for a vast amount.
#[derive(Default)]
pub struct Names {
    spelt: usize,
    patterns: usize,
    /// Each node's place in the scenario.
    nodes: BTreeMap<Name, usize>,
}

impl Names {
    pub fn literals(&mut self, place: Place, text: &str) -> Checked<Vec<Name>> {
        let names = self.expand(place, text)?;
        let parse = |name: &String| name.parse().map_err(|error| place.problem(error));
        names.iter().map(parse).collect()
    }

    pub fn selectors(&mut self, place: Place, text: &str) -> Checked<Vec<Selector>> {
        let mut selectors = Vec::new();
        for text in self.expand(place, text)? {
            let selector: Selector = text.parse().map_err(|error| place.problem(error))?;
            self.patterns += usize::from(selector.literal().is_none());
            place.require(
                self.patterns <= MAX_PATTERNS,
                format_args!("the file is over the limit of {MAX_PATTERNS} globs and labels"),
            )?;
            selectors.push(selector);
        }
        Ok(selectors)
    }

    /// Gives the node the next place.
    pub fn declare(&mut self, place: Place, name: &Name) -> Checked<()> {
        let known = self.nodes.insert(name.clone(), self.nodes.len());
        place.require(
            known.is_none(),
            format_args!("there is already a node named {name}"),
        )
    }

    /// The places of the declared nodes that match, ascending. Each name or pattern must match one.
    pub fn pick(
        &mut self,
        written: &Spanned<Several<String>>,
        nodes: &[NodePlan],
    ) -> Checked<Vec<usize>> {
        let place = Place::of(written);
        let mut picked = Vec::new();
        for text in &written.get_ref().0 {
            for selector in self.selectors(place, text)? {
                let found = self.matching(&selector, nodes);
                if found.is_empty() {
                    let meant = nearest(selector.as_str(), self.nodes.keys().map(Name::as_str));
                    let hint = meant.map_or(String::new(), |n| format!(": the nearest is {n}"));
                    return Err(place.problem(format!("no node matches {selector}{hint}")));
                }
                self.spend(place, found.len() - 1)?;
                picked.extend(found);
            }
        }
        place.require(!picked.is_empty(), "the list of nodes is empty")?;
        picked.sort_unstable();
        picked.dedup();
        Ok(picked)
    }

    fn matching(&self, selector: &Selector, nodes: &[NodePlan]) -> Vec<usize> {
        match self.nodes.get(selector.as_str()) {
            Some(&index) => vec![index],
            None => (0..nodes.len())
                .filter(|&i| selector.matches(&nodes[i].name, &nodes[i].labels))
                .collect(),
        }
    }

    fn expand(&mut self, place: Place, text: &str) -> Checked<Vec<String>> {
        let names = expand(text).map_err(|error| place.problem(error))?;
        self.spend(place, names.len())?;
        Ok(names)
    }

    fn spend(&mut self, place: Place, names: usize) -> Checked<()> {
        self.spelt += names;
        place.require(self.spelt <= MAX_NAMES, too_many())
    }
}

fn too_many() -> String {
    format!("spelt out, the file's ranges and patterns are over the limit of {MAX_NAMES} names")
}

/// As a shell does: `{1..3}`, `{01..10}` and `{a,b}`. Other braces are part of the name.
fn expand(text: &str) -> Result<Vec<String>, String> {
    if text.len() > MAX_NAME_BYTES {
        let bytes = text.len();
        return Err(format!(
            "a name of {bytes} bytes is over the limit of {MAX_NAME_BYTES}"
        ));
    }
    let (mut names, mut rest) = (vec![String::new()], text);
    while let Some((before, after)) = rest.split_once('{')
        && let Some((inside, after)) = after.split_once('}')
    {
        let choices = choices(inside)?;
        if names.len().saturating_mul(choices.len()) > MAX_NAMES {
            return Err(too_many());
        }
        names = names
            .iter()
            .flat_map(|name| choices.iter().map(move |c| format!("{name}{before}{c}")))
            .collect();
        rest = after;
    }
    Ok(names.into_iter().map(|name| name + rest).collect())
}

fn choices(inside: &str) -> Result<Vec<String>, String> {
    let Some((from, to)) = inside.split_once("..") else {
        return Ok(if inside.contains(',') {
            inside.split(',').map(|c| c.trim().to_owned()).collect()
        } else {
            vec![format!("{{{inside}}}")]
        });
    };
    let (from, to) = (from.trim(), to.trim());
    let (first, last) = match (from.parse::<u64>(), to.parse::<u64>()) {
        (Ok(first), Ok(last)) if first <= last => (first, last),
        _ => {
            return Err(format!(
                "{{{inside}}} is not a rising range such as {{1..3}}"
            ));
        }
    };
    if last - first >= MAX_NAMES as u64 {
        return Err(too_many());
    }
    let width = if from.starts_with('0') { from.len() } else { 0 };
    Ok((first..=last).map(|n| format!("{n:0width$}")).collect())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn spells_out_ranges_and_lists() {
        let spelt = |text| expand(text).unwrap().join(" ");
        assert_eq!(spelt("db-{1..3}"), "db-1 db-2 db-3");
        assert_eq!(spelt("{a,b}{09..10}."), "a09. a10. b09. b10.");
        assert_eq!(spelt("{x}-{"), "{x}-{");
    }

    #[test]
    fn refuses_vast_ranges_before_spelling_them() {
        for text in ["{0..18446744073709551615}", "{1..1000}{1..1000}"] {
            assert!(expand(text).unwrap_err().contains("limit"));
        }
    }
}
