//! What each row of the comparison asks of a limiter.

/// A row of the comparison.
#[derive(Clone, Copy)]
pub struct Workload {
    pub name: &'static str,
    pub callers: Callers,
    pub job: Job,
    pub subjects: u32,
    /// Whether the limiter has seen each subject before the timing starts.
    pub known: bool,
    /// How many timed requests each subject sends in a round.
    pub passes: u32,
    /// The amount of each subject's limits, which none reaches.
    pub amount: u32,
}

/// What a request says of its sender.
#[derive(Clone, Copy, PartialEq)]
pub enum Callers {
    Ipv4,
    Ipv6,
    /// An IPv4 address, and the struct that the app's auth layer left in the extensions.
    Claims,
    /// An IPv4 address, and an HS256 bearer token.
    Token,
}

/// The limits to enforce. Only `WindowWithHeaders` writes response headers.
#[derive(Clone, Copy, PartialEq)]
pub enum Job {
    /// One limit for each address.
    Window,
    WindowWithHeaders,
    Bucket,
    /// Two limits for each user, chosen by tier.
    Tier,
    /// Those two, one for each address, and one for everyone.
    ThreeRules,
    /// One limit for each holder of a valid token.
    VerifiedUser,
}

impl Workload {
    /// The amount of the limit that everyone shares.
    pub const GLOBAL_AMOUNT: u32 = 1_000_000;

    const fn new(name: &'static str, callers: Callers, job: Job) -> Self {
        Self { name, callers, job, subjects: 5_000, known: true, passes: 5, amount: 5_000 }
    }

    pub fn timed_requests(&self) -> u32 {
        self.subjects * self.passes
    }

    /// What each subject's counter must hold at the end of a round.
    pub fn requests_of_each(&self) -> u32 {
        self.passes + u32::from(self.known)
    }

    /// The subjects whose counters are read back: a hundred, spread evenly.
    pub fn sample(&self) -> impl Iterator<Item = u32> + use<> {
        (0..self.subjects).step_by(self.subjects.div_ceil(100) as usize)
    }
}

pub const WORKLOADS: [Workload; 8] = [
    Workload::new("IPv4, no response headers", Callers::Ipv4, Job::Window),
    Workload::new(
        "IPv4, the default headers, against its headers",
        Callers::Ipv4,
        Job::WindowWithHeaders,
    ),
    Workload::new("IPv6", Callers::Ipv6, Job::Window),
    Workload::new("A token bucket", Callers::Ipv4, Job::Bucket),
    Workload {
        subjects: 25_000,
        known: false,
        passes: 1,
        ..Workload::new("Every subject new", Callers::Ipv4, Job::Window)
    },
    Workload::new(
        "The app's own claims struct, a tier with two limits",
        Callers::Claims,
        Job::Tier,
    ),
    Workload::new(
        "The same under three rules: user, address, global",
        Callers::Claims,
        Job::ThreeRules,
    ),
    Workload::new("A bearer token (HS256)", Callers::Token, Job::VerifiedUser),
];
