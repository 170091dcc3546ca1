//! A path that passes beats more slowly than they are sent.

use std::net::UdpSocket;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, mpsc};
use std::thread;
use std::time::Duration;

use crate::support::{Running, Server, qualm, wait_until};

/// Passes one datagram to the monitor every 150 ms, and answers at once. Gives its address and its length.
fn queue_before(monitor: &Server) -> (String, Arc<AtomicUsize>) {
    let [near, far] = [(); 2].map(|()| Arc::new(UdpSocket::bind("127.0.0.1:0").unwrap()));
    far.connect(&monitor.udp).unwrap();
    let (address, length) = (near.local_addr().unwrap(), Arc::new(AtomicUsize::new(0)));
    let (queue, queued) = mpsc::channel::<Vec<u8>>();
    let (from_agent, grown) = (near.clone(), length.clone());
    thread::spawn(move || {
        let mut bytes = [0; 2_048];
        while let Ok((size, agent)) = from_agent.recv_from(&mut bytes) {
            from_agent.connect(agent).unwrap();
            grown.fetch_add(1, SeqCst);
            queue.send(bytes[..size].to_vec()).unwrap();
        }
    });
    let (to_monitor, shrunk) = (far.clone(), length.clone());
    thread::spawn(move || {
        for datagram in queued {
            let _ = to_monitor.send(&datagram);
            shrunk.fetch_sub(1, SeqCst);
            thread::sleep(Duration::from_millis(150));
        }
    });
    thread::spawn(move || {
        let mut bytes = [0; 2_048];
        while let Ok(size) = far.recv(&mut bytes) {
            let _ = near.send(&bytes[..size]);
        }
    });
    (address.to_string(), length)
}

#[test]
fn a_dead_node_is_down_while_its_beats_are_still_queued() {
    let monitor = Server::monitor(&[]);
    let (address, length) = queue_before(&monitor);
    let agent = Running::start(&mut qualm(&["agent", "--name", "n", "--monitor", &address]));
    wait_until("the queue to fill", || length.load(SeqCst) >= 40);
    drop(agent);
    wait_until("the path to be blamed", || {
        let node = monitor.node("n");
        node["state"] == "down" && node["cause"] == "path-delay"
    });
    assert!(length.load(SeqCst) > 0);
}
