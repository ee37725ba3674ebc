//! Nearest next: the order in which a traveller would visit the sites.

use crate::engine::Point;

/// The numbers of `claims`, each of which is a site, from the site `tail` on. Claims at one site, and
/// those whose distance is not known, keep their order.
pub fn nearest_next(sites: &[Option<Point>], mut tail: usize, claims: &[usize]) -> Vec<usize> {
    let (mut waiting, mut order): (Vec<_>, _) = ((0..claims.len()).collect(), Vec::new());
    let point = |site: usize| *sites.get(site)?;
    while !waiting.is_empty() {
        let away = |index: &usize| match claims[waiting[*index]] {
            site if site == tail => 0.0,
            site => {
                point(site).zip(point(tail)).and_then(|(a, b)| a.distance(b)).unwrap_or(f64::MAX)
            }
        };
        let next = waiting
            .remove((0..waiting.len()).min_by(|a, b| away(a).total_cmp(&away(b))).unwrap_or(0));
        tail = claims[next];
        order.push(next);
    }
    order
}
