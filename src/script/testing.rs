//! What the tests of scripts share.

use super::{Failure, Host, Script, Seat};
use crate::{
    journal::Targets,
    resp::{Args, OwnedArgs, Reply},
};

/// A host that notes every command, and answers them all in the same way.
pub struct Parrot<'a> {
    pub answer: Box<dyn FnMut(&mut Reply) + 'a>,
    pub on_poll: Box<dyn FnMut() -> Result<(), &'static str> + 'a>,
    pub calls: Vec<Vec<Vec<u8>>>,
    pub reply: Reply,
}

impl Default for Parrot<'_> {
    fn default() -> Self {
        let (calls, reply) = Default::default();
        Self {
            answer: Box::new(|reply| reply.integer(1)),
            on_poll: Box::new(|| Ok(())),
            calls,
            reply,
        }
    }
}

impl Parrot<'_> {
    /// Returns the reply as it would be sent.
    pub fn run(
        &mut self,
        script: &Script,
        seat: Seat,
        keys: &[&str],
        args: &[&str],
    ) -> Result<Vec<u8>, Failure> {
        let (keys, args) = (OwnedArgs::from_iter(keys), OwnedArgs::from_iter(args));
        self.reply.consume(self.reply.len());
        script.run(seat, (keys.as_args(), args.as_args()), self, 8 << 20)?;
        Ok(self.reply.contiguous().into_owned())
    }
}

impl Host for Parrot<'_> {
    fn call(&mut self, args: Args<'_>, reply: &mut Reply) {
        self.calls.push(args.iter().map(<[u8]>::to_vec).collect());
        (self.answer)(reply);
    }

    fn may_call(&self, _: Args<'_>) -> Option<bool> {
        None
    }

    fn send_writes_to(&mut self, _: Targets) {}

    fn poll(&mut self) -> Result<(), &'static str> {
        (self.on_poll)()
    }

    fn reply(&mut self) -> &mut Reply {
        &mut self.reply
    }
}
