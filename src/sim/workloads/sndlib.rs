//! Reads a network in SNDlib's XML format.

use std::collections::BTreeSet;

use anyhow::{Context, bail, ensure};
use encoding_rs::{UTF_8, WINDOWS_1252};
use roxmltree::{Document, Node};

/// Two sites, and an amount between them.
pub type Pair = ([String; 2], f64);

pub struct Network {
    /// With the capacity that is installed, which may be none.
    pub links: Vec<Pair>,
    pub demands: Vec<Pair>,
}

impl Network {
    pub fn read(bytes: &[u8]) -> anyhow::Result<Self> {
        let fallback = if str::from_utf8(bytes).is_ok() { UTF_8 } else { WINDOWS_1252 };
        let text = fallback.decode(bytes).0;
        let document = Document::parse(text.trim_start()).context("this is not XML")?;
        let all =
            |tag: &'static str| document.descendants().filter(move |node| node.has_tag_name(tag));
        let sites = all("node").filter_map(|node| node.attribute("id")).map(str::trim).collect();
        let pairs = |tag, amount_at: &[&str]| {
            let read = |node: Node<'_, '_>| {
                let line = || document.text_pos_at(node.range().start).row;
                pair(node, amount_at, &sites).with_context(|| format!("line {}", line()))
            };
            all(tag).map(read).collect::<anyhow::Result<Vec<_>>>()
        };
        let links = pairs("link", &["preInstalledModule", "capacity"])?;
        let demands = pairs("demand", &["demandValue"])?;
        ensure!(
            !links.is_empty() && demands.iter().any(|(_, amount)| *amount > 0.0),
            "it needs links and demands"
        );
        Ok(Self { links, demands })
    }
}

fn pair(node: Node<'_, '_>, amount_at: &[&str], sites: &BTreeSet<&str>) -> anyhow::Result<Pair> {
    let ends = match ["source", "target"].map(|end| text_at(node, &[end])) {
        [Some(source), Some(target)] if source != target => [source, target],
        _ => bail!("give a source and another target"),
    };
    if let Some(site) = ends.iter().find(|site| !sites.contains(*site)) {
        bail!("no node has the id {site:?}");
    }
    let text = text_at(node, amount_at).unwrap_or("0");
    let amount = text.parse().ok().filter(|amount| (0.0..1e15).contains(amount));
    Ok((ends.map(str::to_owned), amount.with_context(|| format!("{text:?} is not an amount"))?))
}

/// The text of the element that is reached from `node` by this path of tags.
fn text_at<'a>(node: Node<'a, '_>, path: &[&str]) -> Option<&'a str> {
    let mut tags = path.iter();
    let element =
        tags.try_fold(node, |node, tag| node.children().find(|child| child.has_tag_name(*tag)))?;
    element.text().map(str::trim)
}
