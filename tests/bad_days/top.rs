//! What an operator sees.

use serde_json::Value;

use crate::support::{PATIENCE, Process};

/// The table of `ackline top --once`, as soon as it holds `words`.
pub async fn table_with(url: &str, words: &str) -> String {
    printed_until(url, &[], |text| text.contains(words)).await
}

/// The first flow of `ackline top --once --json`, as soon as it is what the test waits for.
pub async fn flow_until(url: &str, is_it: impl Fn(&Value) -> bool) -> Value {
    let flow = |text: &str| serde_json::from_str::<Value>(text).unwrap()["flows"][0].clone();
    flow(&printed_until(url, &["--json"], |text| is_it(&flow(text))).await)
}

async fn printed_until(url: &str, options: &[&str], is_it: impl Fn(&str) -> bool) -> String {
    let args = [&["top", "--once", "--interval", "0.1"], options].concat();
    let mut text = String::new();
    let runs = async {
        while text.is_empty() || !is_it(&text) {
            let mut top = Process::ackline(url, &args);
            top.succeeds().await;
            text = String::from_utf8(top.stdout()).unwrap();
        }
    };
    let waited = tokio::time::timeout(PATIENCE, runs).await;
    assert!(waited.is_ok(), "top still says {text}");
    text
}
