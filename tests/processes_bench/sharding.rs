use crate::harness::Plan;

pub fn register(_: &mut Plan) {}

pub async fn play(part: &str, _url: &str, _name: &str) -> anyhow::Result<()> {
    anyhow::bail!("there is no part {part:?}")
}
