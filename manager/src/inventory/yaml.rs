//! A YAML document, for looking up a few keys.
//!
//! An alias is a second reference to its node and never a copy, so nested aliases cannot multiply.
//! Merge keys can still lead a lookup a long way round, so all work is paid for from one budget.

use std::borrow::Cow;
use std::cell::Cell;
use std::collections::{HashMap, HashSet};

use granit_parser::{Event, Parser, ScalarStyle};

use super::error::{Cause, Excerpt};

/// Each node costs a step when it is read, and at each visit. A Faucet network of 1,000 switches
/// with 48 ports each takes under a million.
const MAX_STEPS: usize = 8_000_000;
/// A long text costs a step for each of this many bytes.
const BYTES_PER_STEP: usize = 64;

/// What is wrong, and on which line.
pub(super) type Fault = (usize, Cause);

/// The steps that are left for all the documents of one inventory.
pub(super) struct Budget(Cell<usize>);

impl Default for Budget {
    fn default() -> Self {
        Self(Cell::new(MAX_STEPS))
    }
}

impl Budget {
    fn spend(&self, node: &Node) -> Result<(), Fault> {
        let steps = 1 + node.text().map_or(0, str::len) / BYTES_PER_STEP;
        let left = self.0.get().checked_sub(steps).ok_or((node.line, Cause::TooIntricate))?;
        self.0.set(left);
        Ok(())
    }
}

/// A scalar, a sequence or a mapping.
pub(super) struct Node<'a> {
    pub line: usize,
    value: Value<'a>,
}

enum Value<'a> {
    Scalar {
        text: Cow<'a, str>,
        is_string: bool,
    },
    /// Positions in the document's list of nodes.
    Sequence(Vec<usize>),
    /// Likewise, keys and values in turn.
    Mapping(Vec<usize>),
}

impl Node<'_> {
    pub(super) fn text(&self) -> Option<&str> {
        match &self.value {
            Value::Scalar { text, .. } => Some(text),
            _ => None,
        }
    }

    /// The text, unless quotes or a tag keep it from being a number, a null or a merge key.
    pub(super) fn plain(&self) -> Option<&str> {
        self.text().filter(|_| matches!(self.value, Value::Scalar { is_string: false, .. }))
    }

    pub(super) fn is_mapping(&self) -> bool {
        matches!(self.value, Value::Mapping(_))
    }

    pub(super) fn is_empty_collection(&self) -> bool {
        matches!(&self.value, Value::Sequence(it) | Value::Mapping(it) if it.is_empty())
    }

    pub(super) fn is_null(&self) -> bool {
        matches!(self.plain(), Some("" | "~" | "null" | "Null" | "NULL"))
    }
}

/// One file's nodes. Each comes after all that it refers to, so there is no cycle.
pub(super) struct Document<'a> {
    nodes: Vec<Node<'a>>,
    root: Option<usize>,
    /// The line of the first tag that is not one of YAML's own.
    custom_tag: Option<usize>,
    budget: &'a Budget,
}

impl<'a> Document<'a> {
    pub(super) fn parse(text: &'a str, budget: &'a Budget) -> Result<Self, Fault> {
        let mut document = Self { nodes: Vec::new(), root: None, custom_tag: None, budget };
        let mut open: Vec<(Node, usize)> = Vec::new();
        let mut anchors = HashMap::new();
        for event in Parser::new_from_str(text) {
            let (event, span) = event.map_err(|error| {
                (error.marker().line(), Cause::Yaml(Excerpt::of(&error.info())))
            })?;
            let line = span.start.line();
            if event.tag().is_some_and(|tag| tag.is_custom()) {
                document.custom_tag.get_or_insert(line);
            }
            let mut finish = |(node, anchor)| {
                document.nodes.push(node);
                anchors.insert(anchor, document.nodes.len() - 1);
                document.nodes.len() - 1
            };
            let position = match event {
                Event::SequenceStart { anchor_id, .. } => {
                    open.push((Node { line, value: Value::Sequence(Vec::new()) }, anchor_id));
                    continue;
                }
                Event::MappingStart { anchor_id, .. } => {
                    open.push((Node { line, value: Value::Mapping(Vec::new()) }, anchor_id));
                    continue;
                }
                Event::SequenceEnd { .. } | Event::MappingEnd { .. } => match open.pop() {
                    Some(collection) => finish(collection),
                    None => continue,
                },
                Event::Scalar { value: text, style, anchor_id, tag, .. } => {
                    let is_string = tag
                        .map_or(!matches!(style, ScalarStyle::Plain { .. }), |tag| {
                            tag.core_suffix() == Some("str")
                        });
                    finish((Node { line, value: Value::Scalar { text, is_string } }, anchor_id))
                }
                Event::Alias { anchor_id, .. } => {
                    *anchors.get(&anchor_id).ok_or((line, Cause::AliasInsideItself))?
                }
                _ => continue,
            };
            let is_null = document.node(position)?.is_null();
            match open.last_mut().map(|(parent, _)| &mut parent.value) {
                Some(Value::Sequence(children) | Value::Mapping(children)) => {
                    children.push(position)
                }
                _ if is_null => {}
                _ if document.root.is_some() => {
                    return Err((document.nodes[position].line, Cause::SecondDocument));
                }
                _ => document.root = Some(position),
            }
        }
        Ok(document)
    }

    /// `None` for an empty file.
    pub(super) fn root(&self) -> Option<&Node<'a>> {
        self.root.map(|root| &self.nodes[root])
    }

    /// Finds what Faucet's parser refuses anywhere in a file, and so also where no lookup goes.
    pub(super) fn check_whole(&self) -> Result<(), Fault> {
        if let Some(line) = self.custom_tag {
            return Err((line, Cause::Expected("a value without a tag")));
        }
        for node in &self.nodes {
            let Value::Mapping(children) = &node.value else { continue };
            let keys = children.iter().step_by(2).map(|&key| self.node(key));
            let keys = keys.collect::<Result<Vec<_>, _>>()?;
            // That parser lets a key come twice beside a merge.
            if keys.iter().any(|key| key.plain() == Some("<<")) {
                continue;
            }
            let mut seen = HashSet::new();
            for key in keys {
                let Some(name) = key.text() else { continue };
                // The port 1 is not the name "1".
                let is_number = key.plain().is_some_and(|plain| plain.parse::<i64>().is_ok());
                if !seen.insert((name, is_number)) {
                    return Err((key.line, Cause::KeyTwice(Excerpt::of(name))));
                }
            }
        }
        Ok(())
    }

    fn node(&self, position: usize) -> Result<&Node<'a>, Fault> {
        let node = &self.nodes[position];
        self.budget.spend(node).map(|()| node)
    }

    /// The items of a sequence. A null has none.
    pub(super) fn items(&self, sequence: &Node) -> Result<Vec<&Node<'a>>, Fault> {
        match &sequence.value {
            Value::Sequence(items) => items.iter().map(|&item| self.node(item)).collect(),
            _ if sequence.is_null() => Ok(Vec::new()),
            _ => Err((sequence.line, Cause::Expected("a list"))),
        }
    }

    /// The entries of a mapping, then those that `<<` merges in. The first with each key wins.
    pub(super) fn entries<'b>(&'b self, mapping: &'b Node<'a>) -> Result<Vec<Entry<'b>>, Fault> {
        let mut entries = Vec::new();
        let mut taken = HashSet::new();
        let mut waiting = vec![mapping];
        while let Some(mapping) = waiting.pop() {
            let children = match &mapping.value {
                Value::Mapping(children) => children,
                _ if mapping.is_null() => continue,
                _ => return Err((mapping.line, Cause::Expected("keys with values"))),
            };
            let mut own = HashSet::new();
            for &[key, value] in children.as_chunks().0 {
                let (key, value) = (self.node(key)?, self.node(value)?);
                let name = key.text().ok_or((key.line, Cause::Expected("a word as a key")))?;
                if !own.insert(name) {
                    return Err((key.line, Cause::KeyTwice(Excerpt::of(name))));
                }
                match (key.plain(), &value.value) {
                    (Some("<<"), Value::Sequence(_)) => {
                        waiting.extend(self.items(value)?.into_iter().rev());
                    }
                    (Some("<<"), _) => waiting.push(value),
                    _ if taken.insert(name) => entries.push(Entry { line: key.line, name, value }),
                    _ => {}
                }
            }
        }
        Ok(entries)
    }
}

/// A key of a mapping, and its value.
pub(super) struct Entry<'a> {
    pub line: usize,
    pub name: &'a str,
    pub value: &'a Node<'a>,
}
