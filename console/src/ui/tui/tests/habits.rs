//! Finding a node: filters, sorting, the mouse and the charts' controls.

use super::*;
use crate::base::observed::Mode;

fn rows(app: &App) -> String {
    let names = app
        .nodes
        .rows
        .iter()
        .map(|&row| &*app.status.nodes[row].name);
    names.collect::<Vec<_>>().join(" ")
}

#[test]
fn filters_take_names_states_and_labels() {
    for (filter, expected) in [
        ("DB", "db-2 db-1 db-3"),
        ("down", "db-2"),
        ("rack=r1", "db-1 web-1 web-4"),
        ("rack=r1 !db", "web-1 web-4"),
        ("rack=r", ""),
    ] {
        let mut app = sample::app(Mode::Watch, 9);
        press(&mut app, &format!("/{filter}\n"));
        assert_eq!(rows(&app), expected, "{filter}");
    }
}

#[test]
fn trouble_sorts_to_the_top_until_another_column_is_chosen() {
    let mut app = sample::app(Mode::Watch, 6);
    assert_eq!(rows(&app), "db-2 web-3 db-1 db-3 web-1 web-2");
    press(&mut app, "b");
    assert_eq!(rows(&app), "db-2 web-2 web-3 db-3 db-1 web-1");
    press(&mut app, "b");
    click(&mut app, "LOSS");
    assert!(rows(&app).starts_with("web-2"));
    click(&mut app, "LOSS");
    assert!(rows(&app).ends_with("web-2"));
    assert_eq!(app.nodes.selected.as_deref(), Some("db-2"));
}

#[test]
fn the_mouse_selects_switches_views_and_hides_detectors() {
    let mut app = sample::app(Mode::Watch, 9);
    click(&mut app, "web-5");
    click(&mut app, "2 Curves");
    assert_shows(&mut app, &["Suspicion web-5", "•hazard", "•phi", " chen"]);
    click(&mut app, "•phi");
    assert_eq!(app.charts.shown, [0].into());
    press(&mut app, "Djjo\x1b");
    assert_shows(&mut app, &[" hazard", "•chen"]);
}

#[test]
fn one_key_steps_through_the_detectors_to_compare() {
    let mut app = sample::app(Mode::Watch, 9);
    press(&mut app, "2a");
    assert_eq!(app.charts.shown, [0, 2].into());
    press(&mut app, "aaaaaaaa");
    assert_eq!(app.charts.shown, [0].into());
    press(&mut app, "a");
    assert_eq!(app.charts.shown, [0, 1].into());
}

#[test]
fn the_cursor_reads_values_off_the_charts() {
    let mut app = sample::app(Mode::Watch, 9);
    press(&mut app, "2");
    assert_shows(&mut app, &["AFTER CRASH", "+420ms", "first +195ms"]);
    press(&mut app, "→");
    assert_shows(&mut app, &["30s ago, the real gap was", "LEVEL", " 0.26"]);
    press(&mut app, "3←");
    assert_shows(&mut app, &["at or under", "a 100.000%"]);
}

#[test]
fn marked_nodes_and_the_fleet_overlay_the_cdf() {
    let mut app = sample::app(Mode::Watch, 9);
    press(&mut app, "Gmg3");
    assert_shows(&mut app, &["a db-2  b web-6  c whole fleet"]);
    press(&mut app, "o");
    assert_shows(&mut app, &["a db-2  b web-6\n"]);
}

#[test]
fn the_selection_stays_in_sight_in_a_long_table_and_moves_on_the_map() {
    let mut app = sample::app(Mode::Watch, 500);
    press(&mut app, "G");
    assert_shows(&mut app, &["▶ web-497", "row 500"]);
    press(&mut app, "gv");
    screen(&mut app);
    press(&mut app, "→j");
    assert_eq!(app.nodes.selected.as_deref(), Some("web-40"));
}

#[test]
fn times_are_local_or_utc() {
    let mut app = sample::app(Mode::Watch, 3);
    assert_shows(&mut app, &["04:05:35"]);
    press(&mut app, "U");
    assert_shows(&mut app, &["03:05:35 UTC"]);
}
