//! What happens in a scenario, and when: `duration`, `[[faults]]` and `[[changes]]`.

use qualm_common::groups::Groups;
use qualm_common::model::fault::{Fault, FaultKind};
use qualm_common::model::input::Command;
use qualm_common::text::nearest;
use qualm_common::time::{Moment, Span};
use toml::Spanned;

use super::expect;
use super::plan::{Action, NodePlan, Step};
use super::tables::{ChangeTable, FaultTable, moment};
use crate::config::names::Names;
use crate::config::problem::{Checked, Place};
use crate::config::resolved::Config;
use crate::config::schema::File;

const MAX_DURATION: Span = Span::from_secs(366 * 86_400);
/// Limits a scenario's beats and application messages, so that a wrong unit does not run for days.
const MAX_MESSAGES: f64 = 2e9;

pub fn resolve(config: &mut Config, file: &File, names: &mut Names) -> Checked<()> {
    config.scenario.description = file.description.clone();
    config.scenario.seed = file.seed.unwrap_or(1);
    let Some((place, duration)) = file.duration.clone().map(Place::split) else {
        let scripted = (file.faults.first().map(Place::of))
            .or(file.changes.first().map(Place::of))
            .or(file.expect.first().map(Place::of));
        let message = "this needs a scenario: put duration = \"60s\" at the top of the file";
        return scripted.map_or(Ok(()), |place| Err(place.problem(message)));
    };
    check_size(config, place, duration)?;

    let mut steps = changes(config, file, duration)?;
    for table in &file.faults {
        steps.extend(faults(table, duration, &config.scenario.nodes, names)?);
    }
    steps.sort_by_key(|step| step.at);
    let mut expectations = Vec::new();
    for table in &file.expect {
        expectations.extend(expect::resolve(table, duration, config, names)?);
    }
    expectations.sort_by_key(|expectation| expectation.at);

    config.scenario.duration = Some(duration);
    config.scenario.steps = steps;
    config.scenario.expectations = expectations;
    Ok(())
}

fn check_size(config: &Config, place: Place, duration: Span) -> Checked<()> {
    place.require(
        !duration.is_zero() && duration <= MAX_DURATION,
        format_args!("a duration must be above zero, and within the limit of {MAX_DURATION}"),
    )?;
    let nodes = &config.scenario.nodes;
    place.require(!nodes.is_empty(), "a scenario needs [[nodes]]")?;
    let rate = |node: &NodePlan| {
        let traffic = node.traffic.iter();
        let messages = traffic.map(|t| f64::from(t.count) / t.every.as_secs_f64());
        1.0 / node.interval.unwrap_or(config.interval).as_secs_f64() + messages.sum::<f64>()
    };
    let messages = nodes.iter().map(rate).sum::<f64>() * duration.as_secs_f64();
    place.require(
        messages <= MAX_MESSAGES,
        format_args!("{messages:.0} beats and messages are over the limit of {MAX_MESSAGES}"),
    )
}

enum StepKind {
    Fault(FaultKind),
    Stop,
    Stall,
}

fn kind(table: &FaultTable) -> Checked<StepKind> {
    let name = table.kind.get_ref().trim().to_lowercase();
    let value = table.value.as_ref();
    let place = value.map_or(Place::of(&table.kind), Place::of);
    match name.as_str() {
        "stop" | "stall" if value.is_some() => Err(place.problem(format!("{name} takes no value"))),
        "stop" => Ok(StepKind::Stop),
        "stall" => Ok(StepKind::Stall),
        _ if FaultKind::NAMES.contains(&name.as_str()) => {
            let kind = FaultKind::parse(&name, value.map(|value| value.get_ref().0.as_str()));
            kind.map(StepKind::Fault)
                .map_err(|error| place.problem(error))
        }
        _ => {
            let known = [&FaultKind::NAMES[..], &["stop", "stall"]].concat();
            let meant = nearest(&name, known.iter().copied()).unwrap_or_default();
            Err(Place::of(&table.kind).problem(format!(
                "unknown kind `{name:.40}`: the nearest is `{meant}`, of {}",
                known.join(", ")
            )))
        }
    }
}

fn faults(
    table: &Spanned<FaultTable>,
    duration: Span,
    nodes: &[NodePlan],
    names: &mut Names,
) -> Checked<Vec<Step>> {
    let (header, table) = (Place::of(table), table.get_ref());
    let (first, kind) = (moment(&table.at, duration)?, kind(table)?);
    if let Some((place, length)) = table.length.clone().map(Place::split) {
        place.require(!length.is_zero(), "`for` must be above zero")?;
    }
    // With no `for` it outlasts the scenario.
    let rest = (Moment::ZERO + duration).since(first) + Span::from_secs(1);
    let length = table.length.as_ref().map_or(rest, |given| *given.get_ref());
    let Some(written) = &table.node else {
        header.require(matches!(kind, StepKind::Stall), "missing key `node`")?;
        let action = Action::Stall(length);
        return Ok(vec![Step { at: first, action }]);
    };
    let mut steps = Vec::new();
    for (turn, node) in (0..).zip(names.pick(written, nodes)?) {
        let (at, name) = (first + table.stagger * turn, &nodes[node].name);
        header.require(
            at <= Moment::ZERO + duration,
            format_args!("stagger puts the turn of {name} after the end"),
        )?;
        let fault = |kind| Action::Fault {
            node,
            fault: Fault { kind, length },
        };
        let action = match kind {
            StepKind::Fault(kind) => fault(kind),
            StepKind::Stall => fault(FaultKind::Pause),
            StepKind::Stop => Action::Stop { node, length },
        };
        steps.push(Step { at, action });
    }
    Ok(steps)
}

/// Tries each change in turn on groups of its own, so that `check` refuses what a run would.
fn changes(config: &Config, file: &File, duration: Span) -> Checked<Vec<Step>> {
    if file.changes.is_empty() {
        return Ok(Vec::new());
    }
    let mut groups = config.scenario_groups();
    let mut tables: Vec<_> = file.changes.iter().collect();
    tables.sort_by_key(|table| *table.get_ref().at.get_ref());
    let step = |table: &Spanned<ChangeTable>| {
        let command = change(table.get_ref(), &mut groups);
        Ok(Step {
            at: moment(&table.get_ref().at, duration)?,
            action: Action::Command(command.map_err(|error| Place::of(table).problem(error))?),
        })
    };
    tables.into_iter().map(step).collect()
}

fn change(table: &ChangeTable, groups: &mut Groups) -> Result<Command, String> {
    let group = table.group.clone();
    let command = match (&table.threshold, table.subset, &table.node, &table.factor) {
        (Some(threshold), subset, None, None) => Command::SetThreshold {
            group,
            subset: subset.map_or(0, |n| n.0 as usize - 1),
            threshold: threshold.0.clone(),
        },
        (None, None, Some(node), Some(factor)) => Command::SetFactor {
            group,
            node: node.clone(),
            factor: factor.0.clone(),
        },
        _ => {
            return Err(
                "a change takes `threshold` and perhaps `subset`, or `node` and `factor`".into(),
            );
        }
    };
    groups.adjust(Moment::ZERO, &command).map(|_| command)
}
