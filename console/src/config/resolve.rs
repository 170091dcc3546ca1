//! From the file as written to a [`Config`].

use std::collections::BTreeSet;
use std::path::Path;

use qualm_common::model::group::GroupSpec;
use qualm_common::model::id::Name;
use qualm_common::model::settings::Settings;
use qualm_common::time::Span;

use super::names::Names;
use super::schema::File;
use super::text::{Checked, Place};
use super::value::Period;
use super::{Config, groups, nodes, script};

const SOONEST_FORGETTING: Span = Span::from_secs(1);

pub fn resolve(mut file: File, base: &Path) -> Checked<Config> {
    let mut config = Config::of_preset(file.preset);
    let mut names = Names::default();
    override_settings(&mut config.settings, &file)?;
    set_period(&mut config.interval, file.interval);

    config.scenario.nodes = nodes::resolve(&file, config.settings.max_nodes, base, &mut names)?;
    config.settings.groups = groups::resolve(&file, &config.scenario.nodes, &mut names)?;
    config.settings.expected = expected(&file, &config, &mut names)?;
    choose_detectors(&mut config, &mut file)?;
    script::resolve(&mut config, &file, &mut names)?;

    let mut config = Config {
        listen: file.listen.map(|address| address.0),
        insecure: file.insecure,
        state_dir: file.state_dir.map(|path| base.join(path)),
        key_file: file.key_file.map(|path| base.join(path)),
        forward: file.forward.map(|address| address.0),
        realtime: file.realtime,
        from: file.from.0,
        http: file.http,
        recording: file.recording,
        alerts: file.alerts,
        metrics: file.metrics,
        bus: file.bus,
        ..config
    };
    config.http.resolve_paths(base);
    config.alerts.resolve_paths(base);
    config.bus.resolve_paths(base);
    Ok(config)
}

fn set<T>(setting: &mut T, written: Option<T>) {
    if let Some(value) = written {
        *setting = value;
    }
}

fn set_period(setting: &mut Span, written: Option<Period>) {
    set(setting, written.map(|period| period.0));
}

fn override_settings(settings: &mut Settings, file: &File) -> Checked<()> {
    set(&mut settings.confirm, file.confirm);
    set(&mut settings.probe_budget, file.probe_budget.map(|n| n.0));
    set_period(&mut settings.probe_interval, file.probe_interval);
    set_period(&mut settings.stall_after, file.stall_after);
    set_period(&mut settings.keep_alive, file.keep_alive);
    set_period(&mut settings.max_fault, file.max_fault);
    set(&mut settings.judge_groups, file.judge_groups);
    set(&mut settings.follow_threshold, file.follow_threshold);
    set(&mut settings.grace, file.grace);
    set(
        &mut settings.max_nodes,
        file.max_nodes.map(|n| n.0 as usize),
    );
    if let Some((place, after)) = file.forget_after.clone().map(Place::split) {
        place.require(
            after >= SOONEST_FORGETTING,
            format_args!("forget_after must be at least {SOONEST_FORGETTING}"),
        )?;
        settings.forget_after = after;
    }
    Ok(())
}

fn choose_detectors(config: &mut Config, file: &mut File) -> Checked<()> {
    let (place, detectors) = match (file.detectors.take(), file.groups.last()) {
        (Some(written), _) => (Place::of(&written), written.into_inner().0),
        (None, Some(group)) => (Place::of(group), config.settings.detectors.clone()),
        (None, None) => return Ok(()),
    };
    let chosen = config.set_detectors(detectors);
    chosen.map_err(|error| place.problem(error))
}

/// Every node that the file names one by one.
fn expected(file: &File, config: &Config, names: &mut Names) -> Checked<Vec<Name>> {
    let limit = config.settings.max_nodes;
    let within_limit = |place: Place, count: usize| {
        place.require(
            count <= limit,
            format_args!("{count} nodes are over the limit of {limit}, which max_nodes sets"),
        )
    };
    let declared = config.scenario.nodes.iter().map(|node| node.name.clone());
    let mut expected: BTreeSet<Name> = declared.collect();
    if let Some((place, listed)) = file.expected.clone().map(Place::split) {
        for text in &listed.0 {
            expected.extend(names.literals(place, text)?);
        }
        within_limit(place, expected.len())?;
    }
    // A monitor that holds only part of the fleet will never hear from most members.
    if config.settings.judge_groups {
        for (table, group) in file.groups.iter().zip(&config.settings.groups) {
            expected.extend(GroupSpec::named_nodes(group).cloned());
            within_limit(Place::of(table), expected.len())?;
        }
    }
    Ok(expected.into_iter().collect())
}
