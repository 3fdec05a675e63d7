//! An application that says when it can work.

use ackline::{Node, Stuck, monitor, work_pulling};
use futures_util::future::join_all;
use tokio::time::sleep;

use crate::{
    app::{ALL, App, End, Host, Pattern, deliver, producer, region, spread},
    fixture::{FLOW, Log, all_confirmed, consumer, send_all},
    scaled, secs,
    support::{Server, until},
    top, within,
};

fn set_ready(host: &Host, is_ready: bool) {
    match &host.end {
        End::Consumer(consumer) => consumer.set_ready(is_ready),
        End::Region(region) => region.set_ready(is_ready),
    }
}

async fn serve_unready(app: &App, pattern: Pattern, node: &Node) -> Host {
    let spawned = match pattern {
        Pattern::PointToPoint => consumer(node).ready(false).spawn().await,
        Pattern::WorkPulling => work_pulling::worker(node, FLOW).ready(false).spawn().await,
        Pattern::Sharding => return app.host(region(node).ready(false)).await,
    };
    app.attach(spawned.unwrap(), Log::default()).await
}

#[tokio::test]
async fn work_goes_to_whichever_is_ready_and_runs_once() {
    let check = async |pattern| {
        let (server, app, count) = (Server::start(), App::healthy(), scaled(100));
        let first = app.serve(pattern, &server.node().await).await;
        let second = serve_unready(&app, pattern, &server.node().await).await;
        let producer = producer(pattern, &server.node().await).await;
        deliver(&producer, 0..count).await;
        assert_eq!(second.status().confirmed, 0, "{pattern:?}");

        set_ready(&first, false);
        let switch = async { set_ready(&second, true) };
        tokio::join!(deliver(&producer, count..2 * count), switch);
        let done = || [&first, &second].map(|host| host.status().confirmed);
        assert_eq!(done(), [count, count], "{pattern:?}");
        assert_eq!(first.status().stuck, Some(Stuck::NotReady));

        set_ready(&second, false);
        set_ready(&first, true);
        deliver(&producer, 2 * count..3 * count).await;
        assert_eq!(done(), [2 * count, count], "{pattern:?}");
        app.ran_once(0..3 * count);
    };
    join_all(ALL.map(check)).await;
}

#[tokio::test]
async fn top_blames_the_only_consumer_until_it_is_ready() {
    let check = async |pattern| {
        let (server, app) = (Server::start(), App::healthy());
        let (shop, depot) = (server.node().await, server.node().await);
        monitor::serve(&shop, "shop");
        monitor::serve(&depot, "depot");
        let host = serve_unready(&app, pattern, &depot).await;
        let producer = producer(pattern, &shop).await;
        let warm_up = async {
            within(
                secs(20),
                top::table_with(&server.url(), "not ready on depot"),
            )
            .await;
            assert_eq!(app.runs(), [0; 0]);
            set_ready(&host, true);
        };
        tokio::join!(deliver(&producer, 0..10), warm_up);
        app.ran_once(0..10);
    };
    join_all(ALL.map(check)).await;
}

#[tokio::test(start_paused = true)]
async fn a_long_call_in_hand_is_finished_and_what_waits_behind_it_moves() {
    for pattern in ALL {
        let node = Node::in_process();
        let app = App::handling(async |delivery| {
            if *delivery == 0 {
                sleep(secs(40)).await;
            }
            delivery.confirm();
        });
        let first = app.serve(pattern, &node).await;
        let producer = producer(pattern, &node).await;
        let receipts = send_all(&producer, 0..1).await;
        app.begins(0).await;
        let second = app.serve(pattern, &node).await;
        set_ready(&first, false);
        within(secs(90), deliver(&producer, 1..100)).await;
        all_confirmed(receipts).await;
        app.ran_once(0..100);
        let done = [first, second].map(|host| host.status().confirmed);
        assert_eq!(done, [1, 99], "{pattern:?}");
    }
}

#[tokio::test(start_paused = true)]
async fn readiness_that_flaps_under_traffic_costs_no_order_and_no_duplicate() {
    for pattern in ALL {
        let (node, count) = (Node::in_process(), scaled(500));
        let app = App::handling(async |delivery| {
            sleep(secs(1) / 50).await;
            delivery.confirm();
        });
        let hosts = [
            app.serve(pattern, &node).await,
            app.serve(pattern, &node).await,
        ];
        let producer = producer(pattern, &node).await;
        let send = async {
            let mut receipts = Vec::new();
            for number in 0..count {
                receipts.extend(send_all(&producer, number..number + 1).await);
                sleep(secs(1) / 50).await;
            }
            receipts
        };
        let flap = async {
            let mut rng = fastrand::Rng::with_seed(1);
            for _ in 0..scaled(40) {
                set_ready(&hosts[rng.usize(..2)], rng.bool());
                sleep(secs(1) / rng.u32(1..20)).await;
            }
            hosts.iter().for_each(|host| set_ready(host, true));
        };
        all_confirmed(tokio::join!(send, flap).0).await;
        app.ran_once(0..count);
        assert!(pattern != Pattern::PointToPoint || app.runs().is_sorted());
        spread(&hosts.each_ref()).await;
        until(|| hosts.iter().all(|host| host.status().stuck.is_none())).await;
    }
}
