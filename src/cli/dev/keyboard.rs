//! What the user types: single keys on a terminal, and whole lines from a pipe or a file.

use std::io::{BufRead, IsTerminal, Read, stdin};

use nix::sys::termios::{self, LocalFlags, SetArg, SpecialCharacterIndices, Termios};
use nix::unistd::{getpgrp, tcgetpgrp};
use tokio::sync::mpsc;

pub struct Keyboard {
    typed: mpsc::Receiver<String>,
    /// The terminal's settings, which are put back when this is dropped.
    settings: Option<Termios>,
}

impl Keyboard {
    pub fn open() -> std::io::Result<Self> {
        let (sender, typed) = mpsc::channel(1);
        if !stdin().is_terminal() {
            std::thread::spawn(move || {
                for line in stdin().lock().split(b'\n').map_while(Result::ok) {
                    let _ = sender.blocking_send(String::from_utf8_lossy(&line).into_owned());
                }
            });
            return Ok(Self { typed, settings: None });
        }
        // A job in the background would be stopped if it touched the terminal.
        if tcgetpgrp(stdin()).is_ok_and(|foreground| foreground != getpgrp()) {
            return Ok(Self { typed, settings: None });
        }
        let settings = termios::tcgetattr(stdin())?;
        let mut by_key = settings.clone();
        by_key.local_flags.remove(LocalFlags::ICANON | LocalFlags::ECHO);
        by_key.control_chars[SpecialCharacterIndices::VMIN as usize] = 1;
        by_key.control_chars[SpecialCharacterIndices::VTIME as usize] = 0;
        termios::tcsetattr(stdin(), SetArg::TCSANOW, &by_key)?;
        std::thread::spawn(move || {
            for key in stdin().lock().bytes().map_while(Result::ok) {
                let _ = sender.blocking_send(char::from(key).to_string());
            }
        });
        Ok(Self { typed, settings: Some(settings) })
    }

    /// The next key or line that is not blank, in lower case. `None` once the input has ended.
    pub async fn next(&mut self) -> Option<String> {
        loop {
            let text = self.typed.recv().await?;
            if !text.trim().is_empty() {
                return Some(text.trim().to_lowercase());
            }
        }
    }
}

impl Drop for Keyboard {
    fn drop(&mut self) {
        if let Some(settings) = &self.settings {
            let _may_be_closed = termios::tcsetattr(stdin(), SetArg::TCSANOW, settings);
        }
    }
}
