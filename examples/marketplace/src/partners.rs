//! The SQLite table of API keys.

use std::path::Path;
use std::sync::Arc;

use parking_lot::Mutex;
use rusqlite::{Connection, OptionalExtension, Row};
use sha2::{Digest, Sha256};
use tower_weir::policy::{Limit, Period};
use tower_weir::{BoxError, Caller};

const SCHEMA: &str = "CREATE TABLE IF NOT EXISTS partners (
    key_hash BLOB PRIMARY KEY,
    client TEXT NOT NULL,
    org TEXT NOT NULL,
    plan TEXT NOT NULL CHECK (plan IN ('bronze', 'silver', 'gold')),
    per_minute INTEGER,
    per_day INTEGER
)";

/// Whom an API key belongs to.
#[derive(Clone, Debug)]
pub struct Partner {
    /// The program that holds the key.
    pub client: String,
    /// The organisation, which may have many clients.
    pub org: String,
    /// What the organisation pays for.
    pub plan: Plan,
}

/// What a partner pays for.
#[derive(Clone, Copy, Debug)]
pub enum Plan {
    /// The policy's `bronze` tier.
    Bronze,
    /// The policy's `silver` tier.
    Silver,
    /// Numbers agreed with this partner.
    Gold {
        /// For each client.
        per_minute: u32,
        /// For the organisation.
        per_day: u32,
    },
}

impl Plan {
    fn name(self) -> &'static str {
        match self {
            Self::Bronze => "bronze",
            Self::Silver => "silver",
            Self::Gold { .. } => "gold",
        }
    }
}

impl Partner {
    pub(crate) fn into_caller(self) -> Result<Caller, BoxError> {
        let caller =
            Caller::new().with_client(self.client).with_org(self.org).with_tier(self.plan.name());
        let Plan::Gold { per_minute, per_day } = self.plan else { return Ok(caller) };
        Ok(caller
            .with_limits("partner", Limit::new(per_minute.into(), Period::MINUTE)?)?
            .with_limits("partner-quota", Limit::new(per_day.into(), Period::DAY)?)?)
    }

    fn from_row(row: &Row<'_>) -> rusqlite::Result<Self> {
        let plan = match row.get::<_, String>("plan")?.as_str() {
            "gold" => {
                Plan::Gold { per_minute: row.get("per_minute")?, per_day: row.get("per_day")? }
            }
            "silver" => Plan::Silver,
            _ => Plan::Bronze,
        };
        Ok(Self { client: row.get("client")?, org: row.get("org")?, plan })
    }
}

/// Partners by API key, of which only a hash is kept. Clones share one connection.
#[derive(Clone, Debug)]
pub struct Partners(Arc<Mutex<Connection>>);

impl Partners {
    /// Opens a database file, or `:memory:`, and makes the table if it is not there.
    pub fn open(path: impl AsRef<Path>) -> Result<Self, BoxError> {
        let connection = Connection::open(path)?;
        connection.execute_batch(SCHEMA)?;
        Ok(Self(Arc::new(Mutex::new(connection))))
    }

    /// Gives a key to a partner, or changes the partner that has it.
    pub async fn save(&self, key: &str, partner: Partner) -> Result<(), BoxError> {
        let (per_minute, per_day) = match partner.plan {
            Plan::Gold { per_minute, per_day } => (Some(per_minute), Some(per_day)),
            Plan::Bronze | Plan::Silver => (None, None),
        };
        let row =
            (hash(key), partner.client, partner.org, partner.plan.name(), per_minute, per_day);
        let sql = "INSERT OR REPLACE INTO partners VALUES (?, ?, ?, ?, ?, ?)";
        self.query(move |connection| connection.execute(sql, row).map(drop)).await
    }

    pub(crate) async fn find(&self, key: &str) -> Result<Option<Partner>, BoxError> {
        let (sql, hash) = ("SELECT * FROM partners WHERE key_hash = ?", hash(key));
        self.query(move |connection| {
            connection.query_row(sql, [hash], Partner::from_row).optional()
        })
        .await
    }

    /// SQLite blocks, so it runs off the async threads.
    async fn query<T: Send + 'static>(
        &self,
        query: impl FnOnce(&Connection) -> rusqlite::Result<T> + Send + 'static,
    ) -> Result<T, BoxError> {
        let connection = self.0.clone();
        Ok(tokio::task::spawn_blocking(move || query(&connection.lock())).await??)
    }
}

fn hash(key: &str) -> [u8; 32] {
    Sha256::digest(key).into()
}
