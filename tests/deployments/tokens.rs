//! An operator that signs accounts and users for a test's own server.

use base64::{Engine, prelude::BASE64_URL_SAFE_NO_PAD};
use nkeys::KeyPair;
use serde_json::{Value, json};

pub struct Operator {
    account: KeyPair,
    /// For the server.
    pub config: String,
}

fn sign(issuer: &KeyPair, subject: &KeyPair, nats: Value, expires: Option<u64>) -> String {
    let encode = |value: Value| BASE64_URL_SAFE_NO_PAD.encode(value.to_string());
    let claims = json!({ "iat": 1, "exp": expires, "iss": issuer.public_key(), "sub": subject.public_key(), "name": "test", "nats": nats });
    let signed = format!(
        "{}.{}",
        encode(json!({ "typ": "JWT", "alg": "ed25519-nkey" })),
        encode(claims)
    );
    format!(
        "{signed}.{}",
        BASE64_URL_SAFE_NO_PAD.encode(issuer.sign(signed.as_bytes()).unwrap())
    )
}

impl Operator {
    /// Its one account has these JetStream tiers.
    pub fn new(tiers: Value) -> Self {
        let (operator, account, system) = (
            KeyPair::new_operator(),
            KeyPair::new_account(),
            KeyPair::new_account(),
        );
        let entry = |account: &KeyPair, tiers: Value| {
            let limits = json!({ "subs": -1, "data": -1, "payload": -1, "conn": -1, "wildcards": true, "tiered_limits": tiers });
            let claims = json!({ "type": "account", "version": 2, "limits": limits });
            format!(
                "{}: {}",
                account.public_key(),
                sign(&operator, account, claims, None)
            )
        };
        let config = format!(
            "operator: {}\nsystem_account: {}\nresolver: MEMORY\nresolver_preload: {{\n{}\n{}\n}}",
            sign(
                &operator,
                &operator,
                json!({ "type": "operator", "version": 2 }),
                None
            ),
            system.public_key(),
            entry(&account, tiers),
            entry(&system, Value::Null),
        );
        Self { account, config }
    }

    /// A `.creds` file for a new user, which lasts so many seconds.
    pub fn creds(&self, seconds: u64) -> String {
        let (user, now) = (
            KeyPair::new_user(),
            std::time::UNIX_EPOCH.elapsed().unwrap().as_secs(),
        );
        let claims = json!({ "type": "user", "version": 2, "subs": -1, "data": -1, "payload": -1 });
        let block =
            |name, secret| format!("-----BEGIN {name}-----\n{secret}\n------END {name}------\n\n");
        block(
            "NATS USER JWT",
            sign(&self.account, &user, claims, Some(now + seconds)),
        ) + &block("USER NKEY SEED", user.seed().unwrap())
    }
}
