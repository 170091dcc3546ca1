//! The checks of `--service`, and the addresses that they share with targets.

#![no_main]

use clap::Parser;
use qualm_agent::cli::Cli;
use qualm_agent::web::Address;

libfuzzer_sys::fuzz_target!(|text: &str| {
    let _ = Cli::try_parse_from(["agent", "--monitor=m", &format!("--service=s={text}")]);
    if let Ok(address) = text.parse::<Address>() {
        // No address may add a line to the request, or a word to its first line.
        let request = address.request("");
        assert_eq!(request.matches(['\r', '\n']).count(), 8);
        assert_eq!(request.matches(' ').count(), 4);
    }
});
