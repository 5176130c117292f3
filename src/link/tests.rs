use std::sync::mpsc;
use std::time::Duration;

use futures_util::FutureExt;
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

use super::*;

#[test]
fn messages_arrive_whole_and_in_order_through_a_short_ring() {
    let mut hub = Hub::open().unwrap();
    let (route, other) = (Route::new(hub.address(), 5000, 2), Route::new(hub.address(), 0, 1));
    let (mut other_sender, mut sender) = (other.dial().unwrap(), route.dial().unwrap());
    let mut receiver = hub.accept(&route).unwrap();
    let thread = std::thread::spawn(move || {
        for message in 0..200 {
            sender.reserve().unwrap().fill(message as f32);
            sender.send(Header::Data).unwrap();
        }
        sender.flush().unwrap();
    });
    for message in 0..200 {
        assert_eq!(receiver.receive().unwrap(), Header::Data);
        assert_eq!(receiver.payload(), [message as f32; 5000]);
    }
    assert!(matches!(receiver.receive(), Err(Error::LinkClosed)));
    thread.join().unwrap();

    other_sender.send(Header::Gradient { present: false }).unwrap();
    assert_eq!(hub.accept(&other).unwrap().receive().unwrap(), Header::Gradient { present: false });
    assert!(matches!(other_sender.reserve(), Err(Error::LinkClosed)));
}

/// Over TCP on loopback if `remote`.
fn link(depth: usize, remote: bool) -> (Sender, Receiver) {
    let mut hub = Hub::open().unwrap();
    hub.listen_on_network([127, 0, 0, 1].into(), depth % 2 == 1).unwrap();
    let mut route = Route::new(hub.address(), 3, depth);
    if remote {
        route.to.host = "elsewhere".into();
    }
    (route.dial().unwrap(), hub.accept(&route).unwrap())
}

/// Sends bursts of random lengths, each only once the one before has been received whole. So a lost
/// wake-up hangs it.
fn send_bursts(mut link: Sender, count: usize, received: mpsc::Receiver<usize>) {
    let mut random = ChaCha8Rng::seed_from_u64(link.depth() as u64);
    for message in 0..count {
        let followed = message + 1 < count && random.random_ratio(9, 10);
        link.reserve().unwrap().fill(message as f32);
        link.post(Header::Targets { len: 1 + message % 3 }, followed).unwrap();
        while !followed && received.recv_timeout(Duration::from_secs(60)).unwrap() < message {}
    }
}

fn check(link: &mut Receiver, message: usize) {
    let len = 1 + message % 3;
    assert_eq!(link.receive().unwrap(), Header::Targets { len });
    assert_eq!(link.payload()[..len], vec![message as f32; len]);
}

#[test]
fn no_wake_up_is_lost_at_any_depth_or_over_tcp() {
    for (depth, remote) in [1, 2, 7, 300].into_iter().flat_map(|it| [(it, false), (it, true)]) {
        let ((sender, mut receiver), (tell, received)) = (link(depth, remote), mpsc::channel());
        let count = if remote { 1000 } else { 5000 };
        let thread = std::thread::spawn(move || send_bursts(sender, count, received));
        for message in 0..count {
            check(&mut receiver, message);
            tell.send(message).unwrap();
        }
        thread.join().unwrap();
        assert!(matches!(receiver.receive(), Err(Error::LinkClosed)));
    }
}

#[tokio::test]
async fn nor_for_a_task_whose_waits_are_cancelled() {
    let ((sender, receiver), (tell, received)) = (link(16, false), mpsc::channel());
    let mut receiver = AsyncReceiver::new(receiver).unwrap();
    let thread = std::thread::spawn(move || send_bursts(sender, 10_000, received));
    for message in 0..10_000 {
        let _ = receiver.arrival().now_or_never();
        receiver.arrival().await.unwrap();
        check(&mut receiver.link, message);
        tell.send(message).unwrap();
    }
    thread.join().unwrap();
    assert!(matches!(receiver.arrival().await, Err(Error::LinkClosed)));
}
