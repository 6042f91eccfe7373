//! Proxies between the nodes, which can cut any pair apart.
//!
//! Each node has a loopback address of its own and connects from it, which tells a proxy who calls.

use std::{
    io,
    net::{Ipv4Addr, SocketAddr},
};

use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::{
        TcpListener, TcpStream,
        tcp::{ReadHalf, WriteHalf},
    },
    runtime::{Builder, Runtime},
    sync::watch,
};

use super::{
    layout::NODES,
    schedule::{Manner, Ports},
};

pub fn ip_of(node: usize) -> Ipv4Addr {
    Ipv4Addr::new(127, 0, 0, 10 + node as u8)
}

pub fn node_at(ip: &str) -> Option<usize> {
    (0..NODES).find(|&node| ip_of(node).to_string() == ip)
}

/// No node of one side reaches any of the other.
#[derive(Clone, Debug, PartialEq)]
pub struct Cut {
    pub sides: [Vec<usize>; 2],
    pub ports: Ports,
    pub manner: Manner,
}

#[derive(Clone, Copy)]
struct Route {
    /// `None` if the caller is no node.
    from: Option<usize>,
    to: usize,
    port: Ports,
}

impl Route {
    fn crosses(self, cut: &Cut) -> bool {
        let [a, b] = &cut.sides;
        let joins = |from: &[usize], to: &[usize]| {
            self.from.is_some_and(|it| from.contains(&it)) && to.contains(&self.to)
        };
        [Ports::Both, self.port].contains(&cut.ports) && (joins(a, b) || joins(b, a))
    }

    fn is_open(self, cuts: &[Cut]) -> bool {
        !cuts.iter().any(|cut| self.crosses(cut))
    }
}

type Cuts = watch::Receiver<Vec<Cut>>;

pub struct Network {
    runtime: Runtime,
    cuts: watch::Sender<Vec<Cut>>,
}

impl Network {
    pub fn whole() -> Self {
        let runtime = Builder::new_multi_thread().worker_threads(1).enable_io().build().unwrap();
        Self { runtime, cuts: watch::Sender::default() }
    }

    /// Returns the port of a new proxy for one of a node's ports.
    pub fn proxy(&self, to: usize, port: Ports, real_port: u16) -> u16 {
        let listener = self.runtime.block_on(TcpListener::bind((ip_of(to), 0))).unwrap();
        let (own_port, cuts) = (listener.local_addr().unwrap().port(), self.cuts.subscribe());
        self.runtime.spawn(async move {
            while let Ok((near, caller)) = listener.accept().await {
                let route = Route { from: node_at(&caller.ip().to_string()), to, port };
                tokio::spawn(carry(near, (ip_of(to), real_port).into(), route, cuts.clone()));
            }
        });
        own_port
    }

    pub fn cut(&self, cut: &Cut) {
        self.cuts.send_modify(|cuts| cuts.push(cut.clone()));
    }

    pub fn mend(&self, cut: &Cut) {
        self.cuts.send_modify(|cuts| _ = cuts.extract_if(.., |it| it == cut).next());
    }
}

/// Nodes that get no answer connect again many times a second. Closing with a reset keeps those
/// connections from using up the machine's ports in TIME_WAIT.
fn prepare(stream: &TcpStream) -> io::Result<()> {
    stream.set_nodelay(true).and(stream.set_zero_linger())
}

async fn carry(near: TcpStream, target: SocketAddr, route: Route, cuts: Cuts) {
    let (mut closer, _) = (cuts.clone(), prepare(&near));
    let is_loud = |cut: &Cut| cut.manner == Manner::Loud && route.crosses(cut);
    let closed = async { closer.wait_for(|cuts| cuts.iter().any(is_loud)).await.map(drop) };
    tokio::select! {
        biased;
        _ = closed => {}
        _ = relay(near, target, route, cuts) => {}
    }
}

async fn relay(
    mut near: TcpStream,
    target: SocketAddr,
    route: Route,
    mut cuts: Cuts,
) -> io::Result<()> {
    // A real network would never have made this connection, so nothing of it arrives later.
    if !route.is_open(&cuts.borrow()) {
        return until_open(route, &mut cuts).await;
    }
    let mut far = TcpStream::connect(target).await?;
    prepare(&far)?;
    let ((from_near, to_near), (from_far, to_far)) = (near.split(), far.split());
    let forth = pipe(from_near, to_far, route, cuts.clone());
    tokio::try_join!(forth, pipe(from_far, to_near, route, cuts)).map(drop)
}

async fn pipe(
    mut from: ReadHalf<'_>,
    mut to: WriteHalf<'_>,
    route: Route,
    mut cuts: Cuts,
) -> io::Result<()> {
    let mut buffer = vec![0; 16 * 1024];
    loop {
        let read = from.read(&mut buffer).await;
        until_open(route, &mut cuts).await?;
        match read? {
            0 => return Err(io::ErrorKind::UnexpectedEof.into()),
            len => to.write_all(&buffer[..len]).await?,
        }
    }
}

async fn until_open(route: Route, cuts: &mut Cuts) -> io::Result<()> {
    cuts.wait_for(|cuts| route.is_open(cuts)).await.map(drop).map_err(io::Error::other)
}
