//! Arrow (see Ghodselahi, section 2.2): a queue by path reversal on a tree.
//!
//! Every node points towards the end of the queue. A claim follows the arrows from its site and
//! turns each round behind it; where they end is its predecessor. Whatever the delays, the claims
//! form one line, and claims made at once are served by a shortest walk of the tree.

use std::collections::{BTreeMap, BinaryHeap};

use super::Tree;

/// Where a node points.
#[derive(Clone, Copy)]
enum Arrow {
    Towards(usize),
    /// The queue ends here, with this claim; `None` is whatever came before them all.
    End(Option<usize>),
}

/// One node of the tree. It knows nothing but its own arrow.
struct Node(Arrow);

impl Node {
    /// Takes the message that `claim` seeks its predecessor, from a neighbour or from its own
    /// site. The answer is the neighbour to pass it on to, or the predecessor.
    fn receive(&mut self, claim: usize, from: Option<usize>) -> Arrow {
        std::mem::replace(&mut self.0, from.map_or(Arrow::End(Some(claim)), Arrow::Towards))
    }
}

#[derive(Clone, Copy)]
pub struct Claim {
    pub site: usize,
    /// When it is made, not before 0. A message takes as long as its edge is, unless delayed.
    pub time: f64,
}

/// The numbers of `claims` in the order in which they queue behind something at the site `tail`.
/// `delay` is given an edge's length, and says how long a message takes on it.
pub fn order(
    tree: &Tree,
    tail: usize,
    claims: &[Claim],
    mut delay: impl FnMut(f64) -> f64,
) -> Vec<usize> {
    let mut nodes: Vec<_> = (0..tree.len())
        .map(|node| Node(tree.parent(node).map_or(Arrow::End(None), Arrow::Towards)))
        .collect();
    let (mut node, mut arrow) = (Some(tree.leaf(tail)), Arrow::End(None));
    while let Some(above) = node {
        (nodes[above].0, arrow, node) = (arrow, Arrow::Towards(above), tree.parent(above));
    }

    // Times are not negative, so their bits sort as they do.
    let message = |time: f64, claim, to, from| std::cmp::Reverse((time.to_bits(), claim, to, from));
    let mut network: BinaryHeap<_> = claims
        .iter()
        .enumerate()
        .map(|(number, claim)| message(claim.time, number, tree.leaf(claim.site), None))
        .collect();
    let mut successors = BTreeMap::new();
    while let Some(std::cmp::Reverse((time, claim, at, from))) = network.pop() {
        match nodes[at].receive(claim, from) {
            Arrow::Towards(next) => network.push(message(
                f64::from_bits(time) + delay(tree.edge(at, next)),
                claim,
                next,
                Some(at),
            )),
            Arrow::End(predecessor) => successors.extend([(predecessor, claim)]),
        }
    }
    std::iter::successors(successors.get(&None), |&&claim| successors.get(&Some(claim)))
        .copied()
        .collect()
}
