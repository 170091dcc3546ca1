//! Delivers to one Alertmanager, whose clock need not agree with this one.

use std::sync::Arc;
use std::sync::atomic::AtomicI64;
use std::sync::atomic::Ordering::Relaxed;

use anyhow::Result;
use qualm_common::model::event::WallTime;

use super::body::{Timing, for_alertmanager};
use super::http::HttpTarget;
use super::notification::Notification;
use crate::base::clock::wall_clock;

/// A `Date` header is cut to the second, so the true time is this much later on average.
const HALF_A_SECOND_MS: i64 = 500;
/// A reading that differs by less from the skew in use is taken for the header's coarseness.
const TOLERANCE_MS: i64 = 750;

#[derive(Clone)]
pub struct Alertmanager {
    pub target: HttpTarget,
    /// How far its clock is ahead of this one, by the `Date` of its answers.
    skew_ms: Arc<AtomicI64>,
}

impl Alertmanager {
    pub fn new(target: HttpTarget) -> Self {
        Self {
            target,
            skew_ms: Arc::default(),
        }
    }

    /// Sends the batch a second time if the answer shows that its times were misjudged.
    pub async fn deliver(&self, batch: &[Arc<Notification>], lifetime_ms: i64) -> Result<()> {
        let Some(date) = self.post(batch, lifetime_ms).await? else {
            return Ok(());
        };
        let measured_ms = date.0 + HALF_A_SECOND_MS - wall_clock().0;
        if (measured_ms - self.skew_ms.load(Relaxed)).abs() > TOLERANCE_MS {
            self.skew_ms.store(measured_ms, Relaxed);
            self.post(batch, lifetime_ms).await?;
        }
        Ok(())
    }

    async fn post(
        &self,
        batch: &[Arc<Notification>],
        lifetime_ms: i64,
    ) -> Result<Option<WallTime>> {
        let now = wall_clock();
        let skew_ms = self.skew_ms.load(Relaxed);
        // Both bounds include this clock, so that a wrong header can neither end a page nor keep it.
        let timing = Timing {
            earliest: WallTime(now.0 + skew_ms.min(0) - HALF_A_SECOND_MS - TOLERANCE_MS),
            latest: WallTime(now.0 + skew_ms.max(0)),
            lifetime_ms,
        };
        let alerts = batch.iter().map(|alert| for_alertmanager(alert, timing));
        self.target.post(&alerts.collect()).await
    }
}
