//! Durable producers that start again.

use std::{collections::BTreeMap, time::Duration};

use ackline::{
    Node,
    ask::{AskErrorKind, Asker},
    durable::DiskStore,
};
use tokio::time::sleep;

use crate::{
    app::{ALL, Answer, App, Pattern, check_all, gated, ms, producer, question, send_all},
    scaled,
    support::{Fate, Proxy, Server, soon, until},
};

#[tokio::test(flavor = "multi_thread")]
async fn the_replies_to_stored_requests_come_by_id_and_no_handler_runs_twice() {
    let server = Server::start();
    for pattern in [Pattern::PointToPoint, Pattern::Sharding] {
        let (folder, (app, gate), count) = (tempfile::tempdir().unwrap(), gated(), scaled(300));
        let open = async || DiskStore::open(folder.path()).await.unwrap();
        let proxy = Proxy::start(&server).await;
        let serving = app.serve(&server.node().await, pattern).await;
        let first = producer!(&proxy.node().await, pattern, .store(open().await));
        let pending = send_all(&Asker::new(&first), (0..count).map(|it| question(it, 2000))).await;
        until(|| first.status().in_flight == count).await;
        proxy.set_rule(|_, _| Fate::Drop);
        gate.add_permits(1);
        until(|| serving.status().confirmed == count).await;
        assert_eq!(
            soon(first.shutdown(Duration::ZERO))
                .await
                .unwrap_err()
                .stored(),
            count
        );

        let second = producer!(&server.node().await, pattern, .store(open().await));
        let asker = Asker::<_, Answer>::new(&second);
        check_all(send_all(&asker, [question(count, 1)]).await).await;
        let (mut recovered, mut answers) = (asker.recovered(), BTreeMap::new());
        while let Some((id, answer)) = soon(recovered.next()).await {
            assert!(answers.insert(id, answer.unwrap()).is_none());
        }
        assert!(
            answers
                == BTreeMap::from_iter(pending.iter().map(|(it, reply)| (reply.id(), it.answer())))
        );
        assert!(asker.recovered().next().await.is_none());
        app.assert_ran_once(0..count + 1, pattern);
    }
}

#[tokio::test]
async fn a_stored_request_keeps_its_deadline_and_a_plain_message_is_left_out() {
    for pattern in ALL {
        let (folder, app, node) = (tempfile::tempdir().unwrap(), App::new(), Node::in_process());
        let open = async || DiskStore::open(folder.path()).await.unwrap();
        let first = producer!(&node, pattern, .store(open().await));
        let asker = Asker::<_, Answer>::new(&first);
        let expires = asker
            .timeout(ms(300))
            .send(question(0, 1))
            .await
            .unwrap()
            .id();
        drop(first.send(question(1, 1)).await.unwrap());
        let lasts = asker
            .timeout(ms(3_600_000))
            .send(question(2, 1))
            .await
            .unwrap()
            .id();
        soon(first.shutdown(Duration::ZERO)).await.unwrap_err();
        sleep(ms(310)).await;

        let second = producer!(&node, pattern, .store(open().await));
        let (_serving, mut recovered) = (
            app.serve(&node, pattern).await,
            Asker::<_, Answer>::new(&second).recovered(),
        );
        let mut outcomes = BTreeMap::new();
        while let Some((id, outcome)) = soon(recovered.next()).await {
            outcomes.insert(id, outcome);
        }
        assert!(matches!(
            outcomes[&expires].as_ref().unwrap_err().kind(),
            AskErrorKind::TimedOut
        ));
        assert_eq!(
            (outcomes[&lasts].as_ref().unwrap().number, outcomes.len()),
            (2, 2)
        );
        app.assert_ran_once(1..3, pattern);
    }
}
