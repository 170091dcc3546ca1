//! What to do when no agent has been heard yet.

use std::net::SocketAddr;

use qualm_common::model::event::State;
use qualm_common::model::id::NodeKind;
use ratatui::layout::Rect;

use super::painter::Painter;
use super::text::{dim, plain, strong, wrap};
use super::theme::Tone;
use crate::base::observed::Mode;
use crate::ui::tui::state::App;

/// Whether the user has yet to start an agent.
pub fn is_due(app: &App) -> bool {
    let is_real = matches!(app.mode, Mode::Watch | Mode::Attach) && app.lost.is_none();
    let mut nodes = app.status.nodes.iter();
    is_real && nodes.all(|node| node.state == State::Unseen && node.kind != NodeKind::Target)
}

pub fn draw(out: &mut Painter, app: &App, area: Rect) {
    // An unspecified address is shown under this machine's name, which a remote monitor does not have.
    let listen = app.status.monitor.listen;
    let listen =
        listen.filter(|address| app.mode != Mode::Attach || !address.ip().is_unspecified());
    let inner = out.panel(area, strong("No agent has been heard yet"));
    let mut lines = vec![plain("Start one with:"), dim("")];
    lines.extend(wrap(Tone::Accent, &command(listen), inner.width));
    let advice = "\n`qualm agent` is the same program. Add --name to run several on one host, \
                  and --allow-faults to let the fault keys work.";
    lines.extend(wrap(Tone::Dim, advice, inner.width));
    out.lines(inner, &lines);
}

fn command(listen: Option<SocketAddr>) -> String {
    let Some(listen) = listen else {
        return "qualm-agent --monitor HOST:7465".to_owned();
    };
    let host = nix::unistd::gethostname()
        .ok()
        .and_then(|name| name.into_string().ok());
    let address = match host.filter(|_| listen.ip().is_unspecified()) {
        Some(host) => format!("{host}:{}", listen.port()),
        None => listen.to_string(),
    };
    let key = if listen.ip().is_loopback() {
        ""
    } else {
        " --key-file NODE.key"
    };
    format!("qualm-agent --monitor {address}{key}")
}
