//! Keeps the server and the load generator on a core each, where the system allows it.

#[derive(Clone, Copy)]
pub(super) struct Cores(Option<[usize; 2]>);

impl Cores {
    pub(super) const ANY: Self = Self(None);

    pub(super) fn choose() -> Self {
        Self(allowed().first_chunk().copied())
    }

    pub(super) fn are_pinned(self) -> bool {
        self.0.is_some()
    }

    pub(super) fn pin_to_server(self) {
        self.0.into_iter().for_each(|[server, _]| pin_thread(server));
    }

    pub(super) fn pin_to_generator(self) {
        self.0.into_iter().for_each(|[_, generator]| pin_thread(generator));
    }
}

#[cfg(target_os = "linux")]
fn allowed() -> Vec<usize> {
    let set = rustix::thread::sched_getaffinity(None).unwrap_or_default();
    (0..rustix::thread::CpuSet::MAX_CPU).filter(|&core| set.is_set(core)).collect()
}

#[cfg(target_os = "linux")]
fn pin_thread(core: usize) {
    let mut set = rustix::thread::CpuSet::new();
    set.set(core);
    let _ = rustix::thread::sched_setaffinity(None, &set);
}

#[cfg(not(target_os = "linux"))]
fn allowed() -> Vec<usize> {
    Vec::new()
}

#[cfg(not(target_os = "linux"))]
fn pin_thread(_core: usize) {}
