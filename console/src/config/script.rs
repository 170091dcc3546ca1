//! What happens in a scenario, and when: `duration`, `[[faults]]` and `[[changes]]`.

use qualm_common::groups::Groups;
use qualm_common::model::fault::{Fault, FaultKind};
use qualm_common::model::id::NodeId;
use qualm_common::model::input::Command;
use qualm_common::text::nearest;
use qualm_common::time::{Moment, Span};
use toml::Spanned;

use super::names::Names;
use super::schema::{ChangeTable, FaultTable, File};
use super::text::{Checked, Place};
use super::{Action, Config, NodePlan, Step, expect};

const LONGEST: Span = Span::from_secs(366 * 86_400);
/// Beats and application messages in one scenario, so that a slip of the unit does not run for days.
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
        !duration.is_zero() && duration <= LONGEST,
        format_args!("a duration must be above zero, and within the limit of {LONGEST}"),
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

pub fn moment(at: &Spanned<Span>, duration: Span) -> Checked<Moment> {
    let (place, at) = Place::split(at.clone());
    place.require(
        at <= duration,
        format_args!("{at} is after the scenario's duration of {duration}"),
    )?;
    Ok(Moment::ZERO + at)
}

enum Kind {
    Fault(FaultKind),
    Stop,
    Stall,
}

fn kind(table: &FaultTable) -> Checked<Kind> {
    let name = table.kind.get_ref().trim().to_lowercase();
    let value = table.value.as_ref();
    let place = value.map_or(Place::of(&table.kind), Place::of);
    match name.as_str() {
        "stop" | "stall" if value.is_some() => Err(place.problem(format!("{name} takes no value"))),
        "stop" => Ok(Kind::Stop),
        "stall" => Ok(Kind::Stall),
        _ if FaultKind::NAMES.contains(&name.as_str()) => {
            let kind = FaultKind::parse(&name, value.map(|value| value.get_ref().0.as_str()));
            kind.map(Kind::Fault).map_err(|error| place.problem(error))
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
        header.require(matches!(kind, Kind::Stall), "missing key `node`")?;
        let action = Action::Stall(length);
        return Ok(vec![Step { at: first, action }]);
    };
    let mut steps = Vec::new();
    for (turn, node) in (0..).zip(names.pick(written, nodes)?) {
        let at = first + table.stagger * turn;
        header.require(
            at <= Moment::ZERO + duration,
            format_args!(
                "stagger puts the turn of {} after the end",
                nodes[node].name
            ),
        )?;
        let fault = |kind| Action::Fault {
            node,
            fault: Fault { kind, length },
        };
        let action = match kind {
            Kind::Fault(kind) => fault(kind),
            Kind::Stall => fault(FaultKind::Pause),
            Kind::Stop => Action::Stop { node, length },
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
    let mut groups = Groups::new(&config.settings.groups, Moment::ZERO);
    for (id, node) in (0..).zip(&config.scenario.nodes) {
        groups.admit(Moment::ZERO, NodeId(id), &node.name, &node.labels);
    }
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
    match (&table.threshold, table.subset, &table.node, &table.factor) {
        (Some(threshold), subset, None, None) => {
            let (subset, threshold) = (subset.map_or(0, |n| n.0 as usize - 1), threshold.0.clone());
            groups.set_threshold(Moment::ZERO, &group, subset, &threshold)?;
            Ok(Command::SetThreshold {
                group,
                subset,
                threshold,
            })
        }
        (None, None, Some(node), Some(factor)) => {
            let (node, factor) = (node.clone(), factor.0.clone());
            groups.set_factor(Moment::ZERO, &group, &node, &factor)?;
            Ok(Command::SetFactor {
                group,
                node,
                factor,
            })
        }
        _ => Err("a change takes `threshold` and perhaps `subset`, or `node` and `factor`".into()),
    }
}
