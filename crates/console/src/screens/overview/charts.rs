//! Draws the last few minutes of the cluster's load, one column per second.

use std::time::Duration;

use asof_commands::text;

use crate::cluster_state::Sample;
use crate::context::Context;
use crate::paint::{Canvas, Rect, RectExt};
use crate::text::{StyledLine, Tone, latency};

pub(super) fn all(context: &Context, canvas: &mut Canvas, area: Rect) {
    let each = (area.height.saturating_sub(2) / 4).max(3);
    let (tick, rest) = area.cut_top(each);
    let (operations, rest) = rest.cut_top(each);
    let (writes, rest) = rest.cut_top(each);
    let now = context.cluster.poller.samples.front().copied().unwrap_or_default();
    let figure = |label: &str, value: String| Tone::Dim.on(format!("{label} ")) + value;
    let micros = |span: Duration| u64::try_from(span.as_micros()).unwrap_or(u64::MAX);
    let span = |micros| latency(Duration::from_micros(micros));

    let mut chart = Chart { context, canvas };
    chart.draw(tick, "Tick length", latency(now.tick).into(), Tone::Good, |s| micros(s.tick), span);
    let rates = [figure("read", text::count(now.reads)), figure("write", text::count(now.writes))];
    chart.draw(
        operations,
        "Ops/s",
        StyledLine::join(rates, " "),
        Tone::Accent,
        |s| s.reads + s.writes,
        text::count,
    );
    let waits = [figure("p50", latency(now.p50)), figure("p99", latency(now.p99))];
    chart.draw(
        writes,
        "Latency",
        StyledLine::join(waits, " "),
        Tone::Warning,
        |s| micros(s.p99),
        span,
    );
    if rest.height >= 3 {
        memory(context, canvas, rest);
    }
}

struct Chart<'a, 'b> {
    context: &'a Context,
    canvas: &'a mut Canvas<'b>,
}

impl Chart<'_, '_> {
    fn draw(
        &mut self,
        area: Rect,
        title: &str,
        note: StyledLine,
        tone: Tone,
        value: impl Fn(&Sample) -> u64,
        spell: impl Fn(u64) -> String,
    ) {
        let inside = self.canvas.frame(area, Tone::Border, &Tone::Strong.on(title), &note);
        self.plot(inside, tone, value, spell);
    }

    /// Draws the chart, with its largest value on the left as the scale.
    fn plot(
        &mut self,
        area: Rect,
        tone: Tone,
        value: impl Fn(&Sample) -> u64,
        spell: impl Fn(u64) -> String,
    ) {
        let (scale, plot) = area.cut_left(if area.width > 60 { 14 } else { 11 });
        let peak =
            self.canvas.chart(plot, self.context.cluster.poller.samples.iter().map(value), tone);
        self.canvas.line(scale, &Tone::Dim.on(format!("max {}", spell(peak))));
    }
}

/// Draws the memory of the node that is nearest to its limit, by kind of use.
pub(super) fn memory(context: &Context, canvas: &mut Canvas, area: Rect) {
    let memory =
        context.cluster.poller.samples.front().map(|sample| sample.memory).unwrap_or_default();
    let tone = if memory.used() > memory.limit / 10 * 9 { Tone::Bad } else { Tone::Plain };
    let note = tone.on(text::size(memory.used()))
        + Tone::Dim.on(format!(" of {}", text::size(memory.limit)));
    let inside = canvas.frame(area, Tone::Border, &Tone::Strong.on("Memory"), &note);
    let (plot, legend) = inside.cut_bottom(if inside.height >= 7 { 4 } else { 3 });
    let data = |sample: &Sample| sample.memory.used() - sample.memory.overhead;
    Chart { context, canvas }.plot(plot, Tone::Past, data, text::size);

    let parts = [("latest", memory.latest), ("history", memory.history), ("pinned", memory.pinned)];
    let most = parts.iter().map(|(_, bytes)| *bytes).max().unwrap_or(0).max(1);
    for (row, (name, bytes)) in parts.into_iter().enumerate() {
        let label = Tone::Dim.on(format!("{name:<8}")) + format!("{:>9} ", text::size(bytes));
        let rest = canvas.line(legend.row(row), &label);
        let length = (bytes as f64 / most as f64 * f64::from(rest.width)).ceil() as usize;
        canvas.line(rest, &Tone::Past.on("━".repeat(length)));
    }
    let overhead = format!(
        "{:<8}{:>9} besides the data, and not charted",
        "overhead",
        text::size(memory.overhead)
    );
    canvas.line(legend.row(parts.len()), &Tone::Dim.on(overhead));
}
