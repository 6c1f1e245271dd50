//! The report as one page. It has no script and loads nothing, and `maud` escapes all text.

use std::cmp::Reverse;

use maud::{DOCTYPE, Markup, PreEscaped, html};

use super::chart::{self, Series};
use super::words::{counted, duration, number, share};
use super::{Group, Point, Report, RuleRow};

/// The stylesheet has a colour for so many rules. Those that deny less share one.
const COLOURS: [&str; 6] = ["c0", "c1", "c2", "c3", "c4", "c5"];
const OTHER: &str = "other";

/// The rules that have a colour of their own, the one that denies most first.
struct Palette<'a>(Vec<&'a RuleRow>);

impl<'a> Palette<'a> {
    fn new(rules: &'a [RuleRow]) -> Self {
        let mut rules: Vec<_> = rules.iter().filter(|rule| rule.denied > 0).collect();
        rules.sort_by_key(|rule| (rule.shadow, Reverse(rule.denied)));
        rules.truncate(COLOURS.len());
        Self(rules)
    }

    fn of(&self, name: &str) -> &'static str {
        let position = self.0.iter().position(|rule| rule.rule.eq_ignore_ascii_case(name));
        position.map_or(OTHER, |position| COLOURS[position])
    }
}

impl Report {
    pub(in crate::replay) fn to_html(&self) -> String {
        let palette = Palette::new(&self.outcome.rules);
        let page = html! {
            (DOCTYPE)
            html lang="en" {
                head {
                    meta charset="utf-8";
                    meta name="viewport" content="width=device-width, initial-scale=1";
                    meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'";
                    title { "weir replay: " (self.outcome.policy) }
                    style { (PreEscaped(include_str!("page.css"))) }
                }
                body {
                    (self.heading())
                    (self.figures())
                    @if self.requests > 0 { (self.over_time(&palette)) }
                    (self.by_rule(&palette))
                    @for (title, counted, group) in self.groups() {
                        (subjects(title, counted, group, &palette))
                    }
                    (self.caveats())
                }
            }
        };
        page.into_string()
    }

    fn heading(&self) -> Markup {
        html! {
            header {
                p.kicker { "weir replay" }
                h1 {
                    code { (self.outcome.policy) } " would have denied "
                    (number(self.outcome.counts.denied)) " of " (counted(self.requests, "request"))
                }
                p.quiet {
                    (self.log_names())
                    @if let Some(period) = self.period() { " · " (period) }
                    @if let Some(baseline) = &self.baseline {
                        " · the baseline, " (baseline.policy) ", denies " (number(baseline.counts.denied))
                    }
                    @if !self.notes.is_empty() {
                        " · " a href="#notes" { (counted(self.notes.len() as u64, "note")) " on what the log cannot show" }
                    }
                }
            }
        }
    }

    fn figures(&self) -> Markup {
        let figure = |name: &str, count: u64, remark: &str| {
            html! { div { dt { (name) } dd { (number(count)) } dd.quiet { (remark) } } }
        };
        let part = |count| share(count, self.requests);
        let of_group = |name, group: &Group| {
            figure(name, group.requests, &format!("{} · {}", part(group.requests), group.whose()))
        };
        let counts = &self.outcome.counts;
        html! {
            dl.figures {
                (figure("Admitted", counts.admitted, &part(counts.admitted)))
                (of_group("Denied", &self.denials))
                @if let Some(group) = &self.newly_denied { (of_group("Newly denied", group)) }
                @if let Some(group) = &self.newly_admitted { (of_group("Newly admitted", group)) }
                @if counts.shadow_denied > 0 { (of_group("Shadow would deny", &self.shadow_denials)) }
                @for (name, count) in [("Identity missing", counts.identity_missing), ("Store full", counts.store_full)] {
                    @if count > 0 { (figure(name, count, &format!("{} · see the notes", part(count)))) }
                }
                (figure("Unreadable lines", self.unreadable, "left out"))
                @if self.skipped > 0 { (figure("Skipped lines", self.skipped, "no request, or one counted already")) }
            }
        }
    }

    fn over_time(&self, palette: &Palette<'_>) -> Markup {
        let series = |name: &str, class, value: &dyn Fn(&Point) -> u64| Series {
            name: name.to_owned(),
            class,
            values: self.timeline.points.iter().map(value).collect(),
        };
        let stack = |shadow: bool| {
            let of =
                |point: &Point, rule: &RuleRow| point.by_rule.get(&rule.rule).copied().unwrap_or(0);
            let own = palette.0.iter().filter(|rule| rule.shadow == shadow);
            let mut stack: Vec<_> = own
                .map(|rule| series(&rule.rule, palette.of(&rule.rule), &|point| of(point, rule)))
                .collect();
            let rest =
                self.outcome.rules.iter().filter(|rule| rule.shadow == shadow && rule.denied > 0);
            let rest: Vec<_> = rest.filter(|rule| palette.of(&rule.rule) == OTHER).collect();
            if !rest.is_empty() {
                stack.push(series("other rules", OTHER, &|point| {
                    rest.iter().map(|rule| of(point, rule)).sum()
                }));
            }
            stack
        };
        let baseline = self.baseline.as_ref().map(|_| {
            series("baseline, all rules", "baseline", &|point| point.baseline_denied.unwrap_or(0))
        });
        let per = duration(self.timeline.step_seconds);
        let per = per.strip_prefix("1 ").unwrap_or(&per);
        let (denied, shadow) = (stack(false), stack(true));
        let chart = |title: &str, height, stack: &[Series], line: Option<&Series>| {
            chart::columns(&format!("{title} per {per}"), height, &self.timeline, stack, line)
        };
        html! {
            section {
                h2 { "Throttles over time " span.quiet { "UTC" } }
                @if denied.is_empty() && self.baseline.as_ref().is_none_or(|old| old.counts.denied == 0) {
                    p { "No request would have been denied." }
                } @else {
                    (chart("Denied", 220, &denied, baseline.as_ref()))
                }
                @if !shadow.is_empty() { (chart("Shadow rules would deny", 100, &shadow, None)) }
                (chart("All requests", 100, &[series("requests", "traffic", &|point| point.requests)], None))
            }
        }
    }

    fn by_rule(&self, palette: &Palette<'_>) -> Markup {
        let mut rules: Vec<_> = self.outcome.rules.iter().collect();
        rules.sort_by_key(|rule| (rule.shadow, Reverse(rule.denied)));
        let most = rules.iter().map(|rule| rule.denied).max().unwrap_or(0);
        let has_missing = self.outcome.counts.identity_missing > 0;
        html! {
            section {
                h2 { "By rule" }
                div.scroll { table {
                    thead { tr {
                        th { "Rule" } th.n { "Denied" } th.bar {} th.n { "Requests" } th.n { "Share" } th.n { "Subjects" }
                        @if has_missing { th.n { "Identity missing" } }
                        @if self.baseline.is_some() { th.n { "Baseline denied" } }
                    } }
                    tbody {
                        @for rule in rules { tr {
                            td.name { (rule.rule) @if let Some(tag) = rule.tag() { " " span.tag { (tag) } } }
                            td.n { (number(rule.denied)) }
                            td.bar { (chart::bar(rule.denied, most, palette.of(&rule.rule))) }
                            td.n { (number(rule.requests)) }
                            td.n { (share(rule.denied, rule.requests)) }
                            td.n { (number(rule.subjects)) }
                            @if has_missing { td.n { (number(rule.identity_missing)) } }
                            @if let Some(baseline) = &self.baseline { td.n { (baseline.denied_by(&rule.rule)) } }
                        } }
                        @for rule in self.removed_rules() { tr {
                            td.name { (rule.rule) " " span.tag { "removed" } }
                            td colspan=(5 + u8::from(has_missing)) {}
                            td.n { (rule.denials()) }
                        } }
                    }
                } }
            }
        }
    }

    fn caveats(&self) -> Markup {
        html! {
            @if !self.notes.is_empty() {
                section #notes {
                    h2 { "What the log cannot show" }
                    ul { @for note in &self.notes { li {
                        @for (position, piece) in note.message.split('`').enumerate() {
                            @if position % 2 == 1 { code { (piece) } } @else { (piece) }
                        }
                    } } }
                }
            }
            @if self.unreadable > 0 {
                section {
                    h2 { "Unreadable lines " span.quiet { (self.unreadable_samples.len()) " of " (number(self.unreadable)) } }
                    @for sample in &self.unreadable_samples {
                        p.sample { (sample.file) ":" (sample.line) ": " (sample.reason) }
                        pre { (sample.text) }
                    }
                }
            }
        }
    }
}

fn subjects(title: &str, what: &str, group: &Group, palette: &Palette<'_>) -> Markup {
    let most = group.top.first().map_or(0, |row| row.requests);
    html! {
        section {
            h2 { (title) " " span.quiet { (counted(group.requests, "request")) " from " (group.whose()) } }
            div.scroll { table.subjects {
                thead { tr {
                    th.who { "Subject" } th.n.count { (what) } th.bar {} th.rule { "Rule" } th.when { "First and last, UTC" } th { "Example" }
                } }
                tbody { @for row in &group.top { tr {
                    td { code { (row.subject) } }
                    td.n { (number(row.requests)) }
                    td.bar { (chart::bar(row.requests, most, palette.of(&row.rule))) }
                    td { (row.rule) }
                    td.quiet { (row.first.until(row.last)) }
                    td { code { (row.example) } }
                } } }
            } }
        }
    }
}
