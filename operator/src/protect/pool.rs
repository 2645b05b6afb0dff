//! Works on some hosts at a time.

use std::sync::Mutex;

use anchor_system::lock;

/// The results of the items that were begun, in their order. After a failure no more are begun, but
/// those under way are finished.
pub(super) fn until_failure<T: Sync, R: Send, E: Send>(
    items: &[T],
    at_once: usize,
    work: impl Fn(&T) -> Result<R, E> + Sync,
) -> Vec<Result<R, E>> {
    let waiting = Mutex::new(Some(items.iter().enumerate()));
    let next = || lock(&waiting).as_mut()?.next();
    let results = Mutex::new(Vec::new());
    let worker = || {
        while let Some((place, item)) = next() {
            let result = work(item);
            lock(&waiting).take_if(|_| result.is_err());
            lock(&results).push((place, result));
        }
    };
    std::thread::scope(|scope| {
        for _ in 1..at_once.min(items.len()) {
            // With fewer threads it only takes longer.
            let _ = std::thread::Builder::new().spawn_scoped(scope, worker);
        }
        worker();
    });
    let mut results = std::mem::take(&mut *lock(&results));
    results.sort_by_key(|&(place, _)| place);
    results.into_iter().map(|(_, result)| result).collect()
}

#[cfg(test)]
mod tests {
    use std::collections::HashSet;
    use std::sync::Barrier;

    use super::*;

    #[test]
    fn exactly_so_many_work_at_once() {
        let together = Barrier::new(3);
        let results = until_failure(&[0, 1, 2, 3, 4, 5], 3, |&item| {
            together.wait();
            Ok::<_, ()>((item, std::thread::current().id()))
        });
        let (items, threads): (Vec<_>, HashSet<_>) = results.into_iter().flatten().unzip();
        assert_eq!((items, threads.len()), (vec![0, 1, 2, 3, 4, 5], 3));
    }

    #[test]
    fn nothing_is_begun_after_a_failure() {
        let results = until_failure(&[1, 2, 3], 1, |&n| if n == 2 { Err(n) } else { Ok(n) });
        assert_eq!(results, [Ok(1), Err(2)]);
    }
}
