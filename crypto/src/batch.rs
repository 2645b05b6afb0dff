//! Seals and opens the frames of a burst together, in place, each under its own key.

#[cfg(test)]
mod tests;

use zeroize::{optimization_barrier, zeroize_stack};

use crate::kernel::Kernel;
pub use crate::kernel::layout::Protection;
use crate::kernel::layout::{Boxes, CAPACITY, Head};
use crate::secretbox::{NONCE_LEN, TAG_LEN};
use crate::{Idvv, Key, single_box};

/// A box alone takes about as long as this many bytes in every lane.
const ALONE_COST: usize = 128;
/// What a kernel takes to start, in the same unit.
const KERNEL_COST: usize = 192;
/// The lengths at which a batch may be divided between the lanes and boxes that go alone.
const CUTS: [usize; 5] = [128, 256, 512, 1024, 1664];

/// How deep the lanes and a box alone may leave keys on the stack. A test holds them to it.
const KERNEL_STACK: usize = 10 * 1024;
const ALONE_STACK: usize = 4 * 1024;

/// Where a frame's key comes from.
pub enum KeySource<'a> {
    /// The chain's next value, which then exists only in the batch.
    Next(&'a mut Idvv),
    /// A key that the caller keeps, to use again with another nonce.
    Held(&'a Key),
}

/// Up to 16 boxes, sealed or opened together so that vector instructions can share the work.
///
/// Make one for each burst, in the function that uses it: dropping it wipes its keys and the stack.
pub struct Batch {
    protection: Protection,
    kernel: Option<Kernel>,
    heads: [Head; CAPACITY],
    /// Where each box's tag starts, and its body's length.
    spans: [(usize, usize); CAPACITY],
    count: usize,
    used: bool,
    used_lanes: bool,
}

impl Batch {
    #[inline]
    pub fn new(protection: Protection) -> Self {
        Self {
            protection,
            kernel: Kernel::best(),
            heads: [Head::EMPTY; CAPACITY],
            spans: [(0, 0); CAPACITY],
            count: 0,
            used: false,
            used_lanes: false,
        }
    }

    #[inline]
    pub fn len(&self) -> usize {
        self.count
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.count == 0
    }

    #[inline]
    pub fn is_full(&self) -> bool {
        self.count == CAPACITY
    }

    /// Adds the box whose tag starts at offset `at` and is followed by a body of `len` bytes.
    /// Boxes are added in ascending order and do not overlap.
    #[inline(always)]
    pub fn push(&mut self, key: KeySource<'_>, nonce: [u8; NONCE_LEN], at: usize, len: usize) {
        let (slot, rest) = self.heads[self.count].0.split_first_chunk_mut().expect("a head fits");
        match key {
            KeySource::Next(chain) => chain.next_into(slot),
            KeySource::Held(key) => *slot = *key.expose(),
        }
        rest[..NONCE_LEN].copy_from_slice(&nonce);
        self.spans[self.count] = (at, len);
        self.count += 1;
    }

    /// Seals every box in `buffer`, and empties the batch.
    pub fn seal(&mut self, buffer: &mut [u8]) {
        let cut = self.fastest_cut();
        let mut lanes = self.share_out(buffer, cut, |index, sealed| {
            single_box::seal(self.kernel, self.protection, &self.heads[index], sealed);
        });
        if let (Some(kernel), Some(_)) = (self.kernel, cut) {
            kernel.seal(self.protection, &self.heads, &mut lanes);
        }
        self.clear(cut);
    }

    /// Opens the boxes in `buffer`, and empties the batch. Returns how many precede the first
    /// forged one, whose body is left as it came; those after it must not be used.
    #[must_use]
    pub fn open(&mut self, buffer: &mut [u8]) -> usize {
        let cut = self.fastest_cut();
        let mut forged = 0;
        let mut lanes = self.share_out(buffer, cut, |index, sealed| {
            forged |= u32::from(!single_box::open(
                self.kernel,
                self.protection,
                &self.heads[index],
                sealed,
            )) << index;
        });
        if let (Some(kernel), Some(_)) = (self.kernel, cut) {
            forged |= kernel.open(self.protection, &self.heads, &mut lanes);
        }
        let opened = self.count.min(forged.trailing_zeros() as usize);
        self.clear(cut);
        opened
    }

    /// The longest body to put in a lane, if any. All lanes wait for the longest, so few boxes,
    /// and long ones among short ones, are better off alone.
    fn fastest_cut(&self) -> Option<usize> {
        self.kernel?;
        let mut fastest = None;
        let mut most_saved = 0;
        for cut in CUTS {
            let within = self.spans[..self.count].iter().filter(|&&(_, len)| len <= cut).count();
            let saved = (within * ALONE_COST).saturating_sub(KERNEL_COST + cut);
            if saved > most_saved {
                (fastest, most_saved) = (Some(cut), saved);
            }
            if within == self.count {
                break;
            }
        }
        fastest
    }

    /// Returns the boxes that go in lanes, and gives each of the others to `alone`.
    #[inline]
    fn share_out<'a>(
        &self,
        mut buffer: &'a mut [u8],
        cut: Option<usize>,
        mut alone: impl FnMut(usize, &mut [u8]),
    ) -> Boxes<'a> {
        let mut lanes = Boxes::default();
        let mut passed = 0;
        for (index, &(at, len)) in self.spans[..self.count].iter().enumerate() {
            let sealed;
            (sealed, buffer) = buffer[at - passed..].split_at_mut(TAG_LEN + len);
            passed = at + TAG_LEN + len;
            if cut.is_some_and(|cut| len <= cut) {
                lanes[index] = sealed;
            } else {
                alone(index, sealed);
            }
        }
        lanes
    }

    fn clear(&mut self, cut: Option<usize>) {
        self.used_lanes |= cut.is_some();
        self.used |= self.count > 0;
        self.count = 0;
    }
}

impl Drop for Batch {
    #[inline]
    fn drop(&mut self) {
        if self.used || self.count > 0 {
            self.heads.fill(Head::EMPTY);
            optimization_barrier(&self.heads);
            if self.used_lanes {
                zeroize_stack::<KERNEL_STACK>();
            } else {
                zeroize_stack::<ALONE_STACK>();
            }
        }
    }
}
