//! The report on a terminal.

use std::fmt::{self, Formatter};

use super::words::{counted, number, share};
use super::{Group, Report};

const WIDTH: usize = 100;

impl fmt::Display for Report {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        write!(f, "{} on {}", self.outcome.policy, counted(self.requests, "request"))?;
        self.period().iter().try_for_each(|period| write!(f, ", {period}"))?;
        writeln!(f, "\n")?;
        self.write_totals(f)?;
        writeln!(f)?;
        self.write_rules(f)?;
        for (title, counted, group) in self.groups() {
            writeln!(f, "\n{title}")?;
            write_group(f, counted, group)?;
        }
        if !self.notes.is_empty() {
            writeln!(f, "\nNotes")?;
        }
        self.notes.iter().try_for_each(|note| write_bullet(f, &note.message))?;
        if self.unreadable > 0 {
            let shown = self.unreadable_samples.len();
            writeln!(f, "\nUnreadable lines ({shown} of {})", number(self.unreadable))?;
        }
        for sample in &self.unreadable_samples {
            writeln!(
                f,
                "  {}:{}: {}\n    {}",
                sample.file, sample.line, sample.reason, sample.text
            )?;
        }
        Ok(())
    }
}

impl Report {
    fn write_totals(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let row = |name: &str, count, remark: String| {
            vec![name.to_owned(), number(count), share(count, self.requests), remark]
        };
        let of_group = |name, group: &Group| row(name, group.requests, group.whose());
        let counts = &self.outcome.counts;
        let mut rows = vec![
            row("admitted", counts.admitted, String::new()),
            of_group("denied", &self.denials),
        ];
        for (name, count, remark) in [
            ("  of them banned", counts.banned, String::new()),
            ("identity missing", counts.identity_missing, "see the notes".into()),
            ("store full", counts.store_full, "see the notes".into()),
            ("shadow rules would deny", counts.shadow_denied, self.shadow_denials.whose()),
        ] {
            rows.extend((count > 0).then(|| row(name, count, remark)));
        }
        if let Some(baseline) = &self.baseline {
            rows.push(row(
                "denied by the baseline",
                baseline.counts.denied,
                baseline.policy.clone(),
            ));
        }
        rows.extend(self.newly_denied.iter().map(|group| of_group("newly denied", group)));
        rows.extend(self.newly_admitted.iter().map(|group| of_group("newly admitted", group)));
        rows.push(vec!["unreadable lines".into(), number(self.unreadable)]);
        if self.skipped > 0 {
            let remark = "no request, or one counted already".into();
            rows.push(vec!["skipped lines".into(), number(self.skipped), String::new(), remark]);
        }
        write_table(f, &rows, |column| matches!(column, 1 | 2))
    }

    fn write_rules(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let has_missing = self.outcome.counts.identity_missing > 0;
        let mut head = vec!["RULE", "REQUESTS", "DENIED", "SHARE", "SUBJECTS"];
        head.extend(has_missing.then_some("IDENTITY MISSING"));
        head.extend(self.baseline.as_ref().map(|_| "BASELINE DENIED"));
        let mut rows: Vec<Vec<String>> = vec![head.iter().map(|name| name.to_string()).collect()];
        for rule in &self.outcome.rules {
            let mut row = vec![
                rule.tag().map_or(rule.rule.clone(), |tag| format!("{} ({tag})", rule.rule)),
                number(rule.requests),
                number(rule.denied),
                share(rule.denied, rule.requests),
                number(rule.subjects),
            ];
            row.extend(has_missing.then(|| number(rule.identity_missing)));
            row.extend(self.baseline.as_ref().map(|baseline| baseline.denied_by(&rule.rule)));
            rows.push(row);
        }
        for rule in self.removed_rules() {
            let mut row = vec![format!("{} (removed)", rule.rule)];
            row.resize(head.len() - 1, "-".into());
            row.push(rule.denials());
            rows.push(row);
        }
        write_table(f, &rows, |column| column > 0)
    }
}

fn write_group(f: &mut Formatter<'_>, counted: &str, group: &Group) -> fmt::Result {
    let head = [&counted.to_uppercase(), "SUBJECT", "RULE", "FIRST AT", "EXAMPLE"];
    let mut rows = vec![head.map(String::from).to_vec()];
    rows.extend(group.top.iter().map(|row| {
        let (subject, rule, example) = (row.subject.clone(), row.rule.clone(), row.example.clone());
        vec![number(row.requests), subject, rule, row.first.to_string(), example]
    }));
    write_table(f, &rows, |column| column == 0)
}

fn write_table(
    f: &mut Formatter<'_>,
    rows: &[Vec<String>],
    is_figure: impl Fn(usize) -> bool,
) -> fmt::Result {
    let mut widths = vec![0; rows.iter().map(Vec::len).max().unwrap_or(0)];
    for (column, cell) in rows.iter().flat_map(|row| row.iter().enumerate()) {
        // One very long subject pushes its own row out, and not the whole table.
        widths[column] = cell.chars().count().clamp(widths[column], 60);
    }
    for row in rows {
        let cells = row.iter().zip(&widths).enumerate().map(|(column, (cell, &width))| {
            if is_figure(column) {
                format!("  {cell:>width$}")
            } else {
                format!("  {cell:<width$}")
            }
        });
        writeln!(f, "{}", cells.collect::<String>().trim_end())?;
    }
    Ok(())
}

fn write_bullet(f: &mut Formatter<'_>, text: &str) -> fmt::Result {
    let mut line = String::from("  -");
    for word in text.split(' ') {
        if line.len() + 1 + word.len() > WIDTH && line.len() > 3 {
            writeln!(f, "{}", std::mem::replace(&mut line, "   ".into()))?;
        }
        line.extend([" ", word]);
    }
    writeln!(f, "{line}")
}
