//! A request whose keys no one script call can cover: they lie in several Cluster slots, in one
//! that is half moved, or on several servers behind a proxy.
//!
//! The groups of keys are charged in turn, and a denial or a failure gives the earlier charges back.
//! No limit is ever passed; for that moment another request may be denied a unit that then returns.
//! Such a denial must not count towards a ban, so groups that have one are charged last.
//! A group that cannot change the decision, being of shadows or after a denial, may fail alone.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use tokio::time::{Instant, timeout_at};
use tower_weir_core::{Action, Outcome, Timestamp, Verdict};

use crate::denials::counts_towards_a_ban;
use crate::failure::Failure;
use crate::halves;
use crate::request::{Part, Request};
use crate::router::Router;
use crate::sharing::Sharing;

pub(crate) async fn submit(
    router: &Router,
    request: &Request,
    deadline: Instant,
    timeout: Duration,
) -> Result<Outcome, Failure> {
    let mut verdicts: Vec<Option<Verdict>> = vec![None; request.parts.len()];
    let (mut now, mut denied, mut failure) = (Timestamp::default(), false, None);
    let mut groups = match &by_slot(router, request)[..] {
        // The request as a whole has been turned away already.
        [all] => VecDeque::from(split(router, request, all, deadline).await),
        slots => slots.iter().cloned().collect(),
    };
    put_bans_last(router, request, &mut groups, deadline).await;

    while let Some(group) = groups.pop_front() {
        let parts = group.iter().map(|index| request.parts[*index].clone()).collect();
        let share = Request { action: request.action, parts };
        let is_shadow = share.parts.iter().all(|part| part.plan.shadow);
        let is_dispensable = denied || is_shadow && request.decides();
        let answer = async {
            if denied {
                after_denial(router, share, deadline).await
            } else {
                halves::submit(router, &Arc::new(share), deadline).await
            }
        };
        let answer = if is_dispensable {
            // A silent shard must leave the time to answer without it.
            timeout_at(deadline - timeout / 4, answer).await.unwrap_or(Err(Failure::Silence))
        } else {
            answer.await
        };
        match answer {
            Ok(outcome) => {
                if !denied {
                    now = outcome.now();
                }
                denied |= request.action == Action::Charge && !outcome.is_admitted();
                group
                    .iter()
                    .zip(outcome.verdicts())
                    .for_each(|(index, verdict)| verdicts[*index] = Some(verdict.clone()));
            }
            Err(Failure::Split) if group.len() > 1 => {
                let smaller = split(router, request, &group, deadline).await;
                smaller.into_iter().rev().for_each(|group| groups.push_front(group));
                if !denied {
                    put_bans_last(router, request, &mut groups, deadline).await;
                }
            }
            Err(_) if is_dispensable && verdicts.iter().any(Option::is_some) => {
                for index in group {
                    verdicts[index] = Some(Verdict::unknown(request.parts[index].plan.shadow));
                }
            }
            Err(cause) => {
                failure = Some(cause);
                break;
            }
        }
    }

    if request.action == Action::Charge && (denied || failure.is_some()) {
        for (part, verdict) in request.parts.iter().zip(&mut verdicts) {
            if let Some(verdict) = verdict.as_mut().filter(|verdict| verdict.is_charged()) {
                give_back(router, part.clone(), verdict, timeout).await;
            }
        }
    }
    failure.map_or_else(|| Ok(Outcome::new(now, verdicts.into_iter().flatten())), Err)
}

/// The rest of a denied charge is only looked at, for the headers and the longest wait, unless it
/// would be denied too and that counts towards a ban.
async fn after_denial(
    router: &Router,
    charge: Request,
    deadline: Instant,
) -> Result<Outcome, Failure> {
    let peek = Arc::new(Request { action: Action::Peek, parts: charge.parts.clone() });
    let seen = halves::submit(router, &peek, deadline).await?;
    if charge.parts.iter().zip(seen.verdicts()).any(|(part, seen)| counts_towards_a_ban(part, seen))
    {
        return halves::submit(router, &Arc::new(charge), deadline).await;
    }
    Ok(seen)
}

/// The parts of each slot. The tightest limits go first, since they are the likeliest to deny:
/// a user's flood then never touches the organisation's counter.
fn by_slot(router: &Router, request: &Request) -> Vec<Vec<usize>> {
    let mut order: Vec<usize> = (0..request.parts.len()).collect();
    order.sort_by_key(|index| {
        let plan = &request.parts[*index].plan;
        (plan.shadow, plan.limits.iter().map(|limit| limit.capacity()).min())
    });
    group_by(&order, |index| router.slot(&request.parts[index].key))
}

/// By subject, which most servers keep together. One subject's parts are split into single ones,
/// and one that would deny goes first: the others are then charged and refunded only in a race.
async fn split(
    router: &Router,
    request: &Request,
    parts: &[usize],
    deadline: Instant,
) -> Vec<Vec<usize>> {
    let subjects = group_by(parts, |index| Sharing::OneSubject.group(&request.parts[index].key));
    if subjects.len() > 1 {
        return subjects;
    }
    let denies = async |index: usize| {
        index != parts[0] && would_deny(router, request, &[index], deadline).await
    };
    let denying = join_all(parts.iter().copied().map(denies)).await;
    let mut singles: Vec<_> = parts.iter().map(|index| vec![*index]).collect();
    if let Some(position) = denying.iter().position(|denies| *denies) {
        singles[..=position].rotate_right(1);
    }
    singles
}

/// Moves the groups with a ban behind the others that can deny, so that no charge to them has to be
/// given back. One that would deny goes first instead, or its flood would touch all the others.
async fn put_bans_last(
    router: &Router,
    request: &Request,
    groups: &mut VecDeque<Vec<usize>>,
    deadline: Instant,
) {
    let plan = |index: &usize| &request.parts[*index].plan;
    let is_shadow = |group: &[usize]| group.iter().map(plan).all(|plan| plan.shadow);
    let has_ban = |group: &[usize]| group.iter().map(plan).any(|plan| plan.ban.is_some());
    let mut before_the_last = groups.iter().rev().filter(|group| !is_shadow(group)).skip(1);
    if request.action != Action::Charge || !before_the_last.any(|group| has_ban(group)) {
        return;
    }
    // A silent shard must leave the others time to deny.
    let halfway = deadline - deadline.saturating_duration_since(Instant::now()) / 2;
    let rank = async |group: Vec<usize>| {
        let denies = has_ban(&group)
            && timeout_at(halfway, would_deny(router, request, &group, deadline)).await == Ok(true);
        ((!denies, is_shadow(&group), has_ban(&group)), group)
    };
    let mut ranked = join_all(groups.drain(..).map(rank)).await;
    ranked.sort_by_key(|(rank, _)| *rank);
    groups.extend(ranked.into_iter().map(|(_, group)| group));
}

/// `false` too if that cannot be found out.
async fn would_deny(
    router: &Router,
    request: &Request,
    group: &[usize],
    deadline: Instant,
) -> bool {
    let parts = group.iter().map(|index| request.parts[*index].clone()).collect();
    let peek = Arc::new(Request { action: Action::Peek, parts });
    request.action == Action::Charge
        && !peek.parts.iter().all(|part| part.plan.shadow)
        && halves::submit(router, &peek, deadline).await.is_ok_and(|seen| !seen.is_admitted())
}

/// Keeps the order in which the groups first come.
fn group_by<T: PartialEq>(parts: &[usize], label: impl Fn(usize) -> T) -> Vec<Vec<usize>> {
    let mut groups: Vec<(T, Vec<usize>)> = Vec::new();
    for &index in parts {
        let own = label(index);
        match groups.iter_mut().find(|(known, _)| *known == own) {
            Some((_, group)) => group.push(index),
            None => groups.push((own, vec![index])),
        }
    }
    groups.into_iter().map(|(_, group)| group).collect()
}

/// If this fails the charge stays, which errs on the side of the limit. The verdict then still says
/// so, which has its place freed later.
async fn give_back(router: &Router, mut part: Part, verdict: &mut Verdict, timeout: Duration) {
    let mut is_free = true;
    if part.ticket().is_some() {
        let release = Arc::new(Request { action: Action::Release, parts: [part.clone()].into() });
        is_free = halves::submit(router, &release, Instant::now() + timeout).await.is_ok();
    }
    part.plan.charged_at = Some(verdict.time());
    let refund = Arc::new(Request { action: Action::Refund, parts: [part].into() });
    if let Ok(outcome) = halves::submit(router, &refund, Instant::now() + timeout).await
        && let [refunded] = outcome.verdicts()
        && is_free
    {
        *verdict = refunded.clone();
    }
}
