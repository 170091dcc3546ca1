//! The default demo at another size.

use anyhow::Result;
use qualm_common::time::{Moment, Span};

use crate::config::Config;

/// A smaller demo keeps the scenario's first nodes, and a larger one adds quiet web servers.
pub fn resize(config: &mut Config, count: usize) -> Result<()> {
    let nodes = &mut config.scenario.nodes;
    let mut web = nodes.clone();
    web.retain(|node| node.name.starts_with("web-"));
    nodes.truncate(count);
    for number in (web.len() + 1..).take(count - nodes.len()) {
        let mut extra = web[0].clone();
        extra.name = format!("web-{number}").parse()?;
        nodes.push(extra);
    }
    config.settings.expected = nodes.iter().map(|node| node.name.clone()).collect();

    let statuses = (config.scenario_groups()).status(Moment::ZERO, |_, _| Span::ZERO);
    let groups = &mut config.settings.groups;
    for (spec, status) in groups.iter_mut().zip(statuses) {
        let mut has_members = status.subsets.iter().map(|s| !s.members.is_empty());
        spec.subsets.retain(|_| has_members.next().unwrap_or(false));
    }
    groups.retain(|group| !group.subsets.is_empty());
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::run::sim::Simulation;

    #[test]
    fn every_group_is_trusted_at_every_size() {
        for count in [1, 2, 4, 7, 9, 12] {
            let mut config = crate::run::demo::default_scenario().unwrap();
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
