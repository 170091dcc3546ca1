//! The default demo at another size.

use anyhow::Result;
use qualm_common::groups::Groups;
use qualm_common::model::id::NodeId;
use qualm_common::time::{Moment, Span};

use crate::config::Config;

/// Fewer nodes are taken from the start of the cast. More are further quiet web servers.
pub fn resize(config: &mut Config, count: usize) -> Result<()> {
    let nodes = &mut config.scenario.nodes;
    let web: Vec<_> = nodes
        .iter()
        .filter(|node| node.name.starts_with("web-"))
        .cloned()
        .collect();
    nodes.truncate(count);
    for number in (web.len() + 1..).take(count - nodes.len()) {
        let mut extra = web[0].clone();
        extra.name = format!("web-{number}").parse()?;
        nodes.push(extra);
    }
    config.settings.expected = nodes.iter().map(|node| node.name.clone()).collect();

    let mut groups = Groups::new(&config.settings.groups, Moment::ZERO);
    for (id, node) in (0..).zip(nodes.iter()) {
        groups.admit(Moment::ZERO, NodeId(id), &node.name, &node.labels);
    }
    let shown = groups.status(Moment::ZERO, |_, _| Span::ZERO);
    for (spec, shown) in config.settings.groups.iter_mut().zip(shown) {
        let mut has_members = shown
            .subsets
            .iter()
            .map(|subset| !subset.members.is_empty());
        spec.subsets.retain(|_| has_members.next().unwrap_or(false));
    }
    config
        .settings
        .groups
        .retain(|group| !group.subsets.is_empty());
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::run::sim::Simulation;

    #[test]
    fn every_group_is_trusted_at_every_size() {
        for count in [1, 2, 4, 7, 9, 12] {
            let mut config = crate::run::demo::default_cast().unwrap();
            resize(&mut config, count).unwrap();
            config.scenario.duration = Some(Span::from_secs(5));
            config.scenario.expectations.clear();
            let status = Simulation::new(&config).unwrap().run().unwrap().status;
            assert_eq!(status.nodes.len(), count);
            assert!(!status.groups.is_empty());
            assert!(
                status
                    .groups
                    .iter()
                    .all(|group| group.trusted == Some(true)),
                "{count}"
            );
        }
    }
}
