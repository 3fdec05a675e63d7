//! The faults of a run, which follow from its seed and length alone.

use std::{ops::Range, time::Duration};

use fastrand::Rng;

pub const PRODUCERS: usize = 2;
pub const CONSUMERS: usize = 3;
pub const SERVERS: usize = 3;

/// Longer than both the liveness timeout and the lease, so that others take over.
const LONG_MS: Range<u64> = 4200..5000;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum ProcessFault {
    Kill,
    /// A graceful shutdown, and a new start.
    Restart,
    Pause,
    /// Nothing passes in either direction, and in the end the connection breaks.
    Cut,
    /// The connection breaks, with what was in it.
    Reset,
    /// Single frames go missing on their way to it, as when a route between servers breaks or a subscription overflows.
    Drops,
    /// Its link carries 500 kB a second.
    Thin,
    /// A consumer blocks its runtime.
    Block,
    /// Each consumer in turn is replaced by one of the next version.
    Rollout,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum ServerFault {
    Kill,
    Pause,
    LameDuck,
}

#[derive(Debug, PartialEq)]
pub struct Step<F> {
    /// The calm before it.
    pub after: Duration,
    pub fault: F,
    /// Which producer, consumer or server.
    pub target: usize,
    /// How long the target stays down, paused, blocked or cut off, or a rollout waits with its first new consumer.
    pub length: Duration,
}

/// Three tracks that run side by side, each with one fault at a time.
#[derive(Debug, PartialEq)]
pub struct Schedule {
    pub producers: Vec<Step<ProcessFault>>,
    pub consumers: Vec<Step<ProcessFault>>,
    pub servers: Vec<Step<ServerFault>>,
}

impl Schedule {
    /// Every track opens with each of its faults once, however short `length` is.
    pub fn new(seed: u64, length: Duration) -> Self {
        use ProcessFault::*;
        let mut rng = Rng::with_seed(seed);
        // In the opening, servers are well until consumers have been away, so that others do take over. The rollout
        // comes before producers are away or killed, as a consumer that leaves would wait for them until its deadline.
        let producers = [Reset, Drops, Thin, Kill, Restart, Cut, Pause];
        let consumers = [
            Rollout, Block, Cut, Pause, Drops, Kill, Restart, Reset, Thin,
        ];
        Self {
            producers: processes(&mut rng.fork(), length, producers, PRODUCERS),
            consumers: processes(&mut rng.fork(), length, consumers, CONSUMERS),
            servers: servers(&mut rng.fork(), length),
        }
    }
}

fn processes<const N: usize>(
    rng: &mut Rng,
    length: Duration,
    opening: [ProcessFault; N],
    count: usize,
) -> Vec<Step<ProcessFault>> {
    use ProcessFault::*;
    track(rng, length, opening, |rng, fault, index| {
        let is_opening = index < opening.len();
        let length = match fault {
            Reset => 0..1,
            Rollout => 1200..1500,
            Kill | Restart if is_opening => 0..1000,
            Drops | Thin if is_opening => 2000..3000,
            _ if is_opening => LONG_MS,
            _ if rng.bool() => 0..1000,
            Block => 1000..5000,
            _ => 1000..8000,
        };
        // The first of each role lives through the whole run, for its memory to be judged.
        let first_target = usize::from(matches!(fault, Kill | Restart));
        Step {
            after: millis(rng, if is_opening { 500..1000 } else { 500..8000 }),
            fault,
            target: rng.usize(first_target..count),
            length: millis(rng, length),
        }
    })
}

fn servers(rng: &mut Rng, length: Duration) -> Vec<Step<ServerFault>> {
    use ServerFault::*;
    track(rng, length, [Pause, Kill, LameDuck], |rng, fault, index| {
        // Shards move only while JetStream has a leader, so it is left in peace for much of the time.
        let (after, length) = match index {
            0 => (18_000..19_000, 500..2000),
            1 | 2 => (500..1500, 500..1000),
            _ => (3000..30_000, 0..9000),
        };
        Step {
            after: millis(rng, after),
            fault,
            target: rng.usize(..SERVERS),
            length: millis(rng, length),
        }
    })
}

/// Deals from a deck of `faults`, which is shuffled whenever it runs out.
fn track<F: Copy, const N: usize>(
    rng: &mut Rng,
    length: Duration,
    mut faults: [F; N],
    step: impl Fn(&mut Rng, F, usize) -> Step<F>,
) -> Vec<Step<F>> {
    let (mut steps, mut planned) = (Vec::new(), Duration::ZERO);
    loop {
        let index = steps.len();
        let next = step(rng, faults[index % N], index);
        planned += next.after + next.length;
        if index >= N && planned > length {
            return steps;
        }
        steps.push(next);
        if steps.len() % N == 0 {
            rng.shuffle(&mut faults);
        }
    }
}

fn millis(rng: &mut Rng, range: Range<u64>) -> Duration {
    Duration::from_millis(rng.u64(range))
}

#[test]
fn the_seed_fixes_the_faults_and_a_longer_run_only_adds_to_them() {
    let schedule = |seed, seconds| Schedule::new(seed, Duration::from_secs(seconds));
    assert_eq!(schedule(7, 900), schedule(7, 900));
    assert_ne!(schedule(7, 900), schedule(8, 900));
    let (short, long) = (schedule(7, 0), schedule(7, 900));
    assert_eq!((short.consumers.len(), short.servers.len()), (9, 3));
    assert!(long.consumers.starts_with(&short.consumers) && long.consumers.len() > 100);
}
