//! The hub's end of a link, fed with bytes.

use qualm::internals::serve::Intake;
use qualm_common::merge::Merge;
use qualm_common::model::event::WallTime;
use qualm_common::model::settings::Settings;
use qualm_common::time::{Moment, Span};

/// Takes each line as a frame, from two sources in turn, and gives the nodes that a hub would list.
pub fn merge_frames(bytes: &[u8]) -> usize {
    let mut now = Moment::ZERO;
    let mut merge = Merge::new(Settings::default(), now, WallTime(0));
    let mut links = ["a", "b"].map(|name| (merge.add_source(name), Intake::default()));
    for line in bytes.split(|&byte| byte == b'\n') {
        now += Span::from_millis(40);
        for (id, intake) in &mut links {
            let Ok(id) = *id else { continue };
            match intake.accept(line) {
                Ok(accepted) => (accepted.news.into_iter())
                    .for_each(|news| merge.receive(now, id, accepted.stamp, news)),
                Err(error) => merge.lose(now, id, error.to_string()),
            }
        }
        merge.take_outputs();
    }
    merge.outline(now, &[]).nodes.len()
}
