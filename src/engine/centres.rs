//! A few points that stand for many.

use super::Point;

const ROUNDS: usize = 30;

/// Up to `count` centres of groups of `points`, by Lloyd's method. The same points give the same
/// centres. With no more points than centres, they are the points themselves.
pub(crate) fn centres(points: &[Point], count: usize) -> Vec<Point> {
    if points.len() <= count {
        return points.to_vec();
    }
    let mut centres = spread_out(points, count);
    for _ in 0..ROUNDS {
        let mut sums = vec![([0.0; 3], 0.0); centres.len()];
        for &point in points {
            let away = |index: &usize| centres[*index].chord(point);
            let Some(own) = (0..centres.len()).min_by(|a, b| away(a).total_cmp(&away(b))) else {
                break;
            };
            let ((sum, members), offset) = (&mut sums[own], centres[own].offset_to(point));
            (*sum, *members) =
                (std::array::from_fn(|axis| sum[axis] + offset[axis]), *members + 1.0);
        }
        for (centre, (sum, members)) in
            centres.iter_mut().zip(sums).filter(|(_, (_, members))| *members > 0.0)
        {
            *centre = centre.shifted(sum, 1.0 / members);
        }
    }
    centres
}

/// Each is the point at the middle of the distances to those chosen before, so that a stray point
/// far from all others is not chosen for that alone.
fn spread_out(points: &[Point], count: usize) -> Vec<Point> {
    let (mut chosen, mut squares) = (Vec::new(), vec![f64::INFINITY; points.len()]);
    let mut next = points.first().copied();
    while chosen.len() < count
        && let Some(centre) = next
    {
        chosen.push(centre);
        squares
            .iter_mut()
            .zip(points)
            .for_each(|(square, point)| *square = square.min(point.chord(centre).powi(2)));
        let mut left = squares.iter().sum::<f64>() / 2.0;
        let is_middle = |square: &f64| {
            left -= square;
            left <= 0.0 && *square > 0.0
        };
        next = squares.iter().position(is_middle).map(|index| points[index]);
    }
    chosen
}
