//! Today's recordings, read by the released build.

use super::mixed::released;
use crate::support::{Finished, run, text};

#[test]
#[ignore = "needs the released build"]
fn an_old_reader_ignores_the_flags_of_new_blocks() {
    let folder = tempfile::tempdir().unwrap();
    let log = folder.path().join("new.qlog");
    run(&["run", "impact-table-2", "--record", text(&log)]).succeeded();
    let export = ["export", text(&log), "--format", "csv"];
    let old = Finished::of(&mut released("qualm", &export)).succeeded();
    let new = run(&export).succeeded();
    assert!(!old.stderr.contains("missing"), "{old:#?}");
    assert_eq!(old.stdout.lines().count(), new.stdout.lines().count());
}
