//! Runs a contender in a child process. For each line of input the child runs one timed turn, and
//! prints the nanoseconds per hit.

use std::{
    io::{BufRead, BufReader, Write},
    process::{Child, ChildStdout, Command, Stdio},
};

use anyhow::{Context, Result};

pub struct Runner {
    child: Child,
    times: BufReader<ChildStdout>,
}

impl Runner {
    pub fn start(command: &mut Command) -> Result<Self> {
        let child = command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn();
        let mut child =
            child.with_context(|| format!("no {:?}; run scripts/bench", command.get_program()))?;
        let times = BufReader::new(child.stdout.take().context("no pipe")?);
        let mut runner = Self { child, times };
        // The child has finished its setup once it has answered a first turn.
        runner.turn()?;
        Ok(runner)
    }

    pub fn turn(&mut self) -> Result<f64> {
        self.begin_turn()?;
        self.nanoseconds()
    }

    pub fn begin_turn(&mut self) -> Result<()> {
        Ok(self.child.stdin.as_mut().context("no pipe")?.write_all(b"\n")?)
    }

    pub fn nanoseconds(&mut self) -> Result<f64> {
        let mut line = String::new();
        self.times.read_line(&mut line)?;
        line.trim().parse().with_context(|| format!("a contender failed: {line}"))
    }
}

impl Drop for Runner {
    fn drop(&mut self) {
        // `wait` closes the child's standard input, which makes it exit.
        let _ = self.child.wait();
    }
}
