//! Inline SVG. Widths are percentages, so a chart fits any window while its text keeps its size.

use maud::{Markup, html};

use super::words::number;
use super::{Time, Timeline};

/// One value for each point of the timeline.
pub(super) struct Series {
    pub(super) name: String,
    /// Its colour in the stylesheet.
    pub(super) class: &'static str,
    pub(super) values: Vec<u64>,
}

/// A chart of a short log keeps room for so many columns, so that none is absurdly wide.
const MIN_COLUMNS: usize = 12;
const MAX_TIME_LABELS: u64 = 8;
/// Round distances between the labels of the time axis, in seconds.
const LABEL_STEPS: [u64; 17] =
    [1, 2, 5, 10, 15, 30, 60, 120, 300, 600, 900, 1_800, 3_600, 7_200, 10_800, 21_600, 43_200];
const DAY: u64 = 86_400;

/// One bar of a table's bar chart.
pub(super) fn bar(value: u64, most: u64, class: &str) -> Markup {
    let width = (100.0 * value as f64 / most.max(1) as f64).max(0.5);
    html! {
        svg width="100%" height="12" aria-hidden="true" {
            @if value > 0 { rect class=(class) width=(percent(width)) height="12" rx="2" {} }
        }
    }
}

/// Stacked columns over time, with `line` drawn across them.
pub(super) fn columns(
    title: &str,
    height: u32,
    timeline: &Timeline,
    stack: &[Series],
    line: Option<&Series>,
) -> Markup {
    let count = timeline.points.len();
    let total = |column: usize| stack.iter().map(|series| series.values[column]).sum::<u64>();
    let peak = (0..count).map(total).chain(line.iter().flat_map(|line| line.values.clone())).max();
    let grid = grid_step(peak.unwrap_or(0), if height > 150 { 5 } else { 2 });
    let top = peak.unwrap_or(0).div_ceil(grid).max(1) * grid;
    let tall = |value: u64| f64::from(height) * value as f64 / top as f64;
    let y = |value: u64| format!("{:.1}", f64::from(height) - tall(value));
    let slots = count.max(MIN_COLUMNS);
    let x = |column: f64| percent(100.0 * column / slots as f64);
    let below = |layer: usize, column: usize| {
        stack[..layer].iter().map(|series| series.values[column]).sum::<u64>()
    };
    let all = || stack.iter().chain(line);

    html! {
        figure {
            figcaption {
                b { (title) }
                @for series in all().filter(|series| series.class != "traffic") {
                    span.key { i class=(series.class) {} (series.name) }
                }
            }
            svg.chart width="100%" height=(height) role="img" aria-label=(title) {
                @for value in (0..=top / grid).map(|line| line * grid) {
                    line.grid x2="100%" y1=(y(value)) y2=(y(value)) {}
                    text.value x="-8" y=(y(value)) { (short(value)) }
                }
                @for (position, (column, label)) in time_labels(timeline, slots).into_iter().enumerate() {
                    line.grid x1=(x(column as f64)) x2=(x(column as f64)) y1=(height) y2=(height + 5) {}
                    text.time.minor[position % 2 == 1] x=(x(column as f64)) y=(height + 18) { (label) }
                }
                @for (column, point) in timeline.points.iter().enumerate() {
                    g.column {
                        title {
                            (point.time)
                            @for series in all().filter(|series| series.values[column] > 0) {
                                "\n" (series.name) ": " (number(series.values[column]))
                            }
                        }
                        rect.hover x=(x(column as f64)) width=(x(1.0)) height=(height) {}
                        @for (layer, series) in stack.iter().enumerate().filter(|(_, series)| series.values[column] > 0) {
                            // A single denial has to show beside a flood.
                            @let size = tall(series.values[column]).max(1.0);
                            rect class=(series.class) x=(x(column as f64 + 0.08)) width=(x(0.84))
                                y=(format!("{:.1}", f64::from(height) - tall(below(layer, column)) - size))
                                height=(format!("{size:.1}")) {}
                        }
                    }
                }
                @if let Some(line) = line {
                    svg viewBox=(format!("0 0 {slots} {height}")) preserveAspectRatio="none" {
                        polyline class=(line.class) points=(steps(line, y)) {}
                    }
                }
            }
        }
    }
}

fn percent(value: f64) -> String {
    format!("{value:.3}%")
}

fn steps(line: &Series, y: impl Fn(u64) -> String) -> String {
    let level =
        |(column, value): (usize, &u64)| format!("{column},{0} {1},{0} ", y(*value), column + 1);
    line.values.iter().enumerate().map(level).collect()
}

/// The least of 1, 2, 5, 10, 20 and so on that covers `peak` in so many lines.
fn grid_step(peak: u64, lines: u64) -> u64 {
    let round = (0..18).flat_map(|power| [1, 2, 5].map(|digit| digit * 10_u64.pow(power)));
    round.into_iter().find(|step| step * lines >= peak).unwrap_or(peak)
}

fn short(value: u64) -> String {
    match value {
        ..10_000 => number(value),
        10_000..1_000_000 => format!("{}k", value as f64 / 1e3),
        _ => format!("{}M", value as f64 / 1e6),
    }
}

/// Labels at round times, each with its column.
fn time_labels(timeline: &Timeline, slots: usize) -> Vec<(usize, String)> {
    let step = timeline.step_seconds;
    let least = (slots as u64 * step).div_ceil(MAX_TIME_LABELS);
    let round = LABEL_STEPS.into_iter().find(|every| *every >= least && every.is_multiple_of(step));
    let every = round.unwrap_or_else(|| least.next_multiple_of(step.max(DAY)));
    let label = |Time(time): Time| {
        let second = time.as_second().unsigned_abs();
        let format = match every {
            ..60 => "%H:%M:%S",
            _ if every > 30 * DAY => "%Y-%m-%d",
            _ if second.is_multiple_of(DAY) => "%b %-d",
            _ => "%H:%M",
        };
        second.is_multiple_of(every).then(|| time.strftime(format).to_string())
    };
    let points = timeline.points.iter().enumerate();
    let labels: Vec<_> =
        points.filter_map(|(column, point)| Some((column, label(point.time)?))).collect();
    match timeline.points.first() {
        Some(only) if labels.is_empty() => vec![(0, only.time.0.strftime("%H:%M:%S").to_string())],
        _ => labels,
    }
}
