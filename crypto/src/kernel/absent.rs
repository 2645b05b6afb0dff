//! Stands in for the kernels on other processors, and in a build without the `fast` feature.

pub(crate) mod layout;

use self::layout::{Boxes, CAPACITY, Head, KEY_LEN, Protection};

#[derive(Clone, Copy, Debug)]
pub(crate) enum Kernel {}

impl Kernel {
    pub(crate) fn best() -> Option<Self> {
        None
    }

    pub(crate) fn seal(self, _: Protection, _: &[Head; CAPACITY], _: &mut Boxes) {
        match self {}
    }

    pub(crate) fn open(self, _: Protection, _: &[Head; CAPACITY], _: &mut Boxes) -> u32 {
        match self {}
    }

    pub(crate) fn apply_stream(self, _: &[u8; KEY_LEN], _: &[u8; 8], _: i32, _: &mut [u8]) {
        match self {}
    }
}
