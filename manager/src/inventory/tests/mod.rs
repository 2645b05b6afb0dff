mod faucet;
mod netbox;

use proptest::prelude::*;

use super::*;

const HEADER: &str = "name,kind,dpid,address,group\n";
const CLEAN: &str = "name,kind,dpid,address,group
c0,controller,,10.0.0.1:6654,\"east,west\"
s1,switch,0x10,,east
s2,switch,0x20..0x2f,,
";

fn parse(bytes: &[u8], dpid_format: Option<DpidFormat>) -> Result<Inventory, InventoryError> {
    Inventory::parse("-".as_ref(), bytes, &Disk, &Options { dpid_format, ..Options::default() })
}

fn described(inventory: &Inventory) -> Vec<String> {
    inventory.rows.iter().map(|row| format!("{}: {}", row.name, row.role)).collect()
}

fn devices(bytes: impl AsRef<[u8]>, format: Option<DpidFormat>) -> Vec<String> {
    described(&parse(bytes.as_ref(), format).unwrap())
}

fn refusal(bytes: impl AsRef<[u8]>) -> String {
    parse(bytes.as_ref(), None).unwrap_err().to_string()
}

#[test]
fn a_clean_file_gives_its_devices() {
    let expected = [
        "c0: controller in east,west at 10.0.0.1:6654 with priority 100",
        "s1: switch in east with 0x0000000000000010",
        "s2: switch in default with 0x0000000000000020..0x000000000000002f",
    ];
    assert_eq!(devices(CLEAN, None), expected);
}

#[test]
fn files_as_people_save_them_read_as_the_clean_one() {
    let utf16 = format!("\u{feff}{}", CLEAN.replace(',', "\t").replace("t\tw", "t,w"));
    let mut forms: Vec<Vec<u8>> = vec![
        utf16.encode_utf16().flat_map(u16::to_le_bytes).collect(),
        [b"Ger\xe4te, \"Z\xfcrich\n,,\n", CLEAN.as_bytes()].concat(),
    ];
    let texts = [
        format!("sep=;\r\n{}", CLEAN.replace(',', ";").replace('\n', ";;\r\n;;;;\r\n")),
        CLEAN.replace('\n', "\r"),
        CLEAN.replace(',', " ,\u{a0}\u{200b}"),
        CLEAN.replace("switch", "SWITCH").replace("name,kind,dpid", "Name*,Type,Datapath ID"),
        CLEAN.replace(",,", ",N/A,").replace("10.0", "TCP:10.0"),
        CLEAN.replace("0x10", "=\"0000000000000010\"").replace("0x20", "of:0000000000000020"),
        CLEAN.replace("0x10", "'0000000000000010"),
        CLEAN.replace("0x10", "\"\"\"00:00:00:00:00:00:00:10\"\"\""),
        format!("{CLEAN}# spare\n#s3,switch,0x3,,\n\u{feff}{HEADER}\u{1a}"),
        "Ticket|Group|Model|Kind|Name|Address|DPID|Priority
         #1|west; east|\"two\nlines\"|controller|c0|10.0.0.1:6654||100.0
         #2|east|19\" rack|switch|s1||0x10
         #3|||switch|s2||0x20 .. 0x28, 0x29..0x2f"
            .into(),
    ];
    forms.extend(texts.map(String::into_bytes));
    for form in forms {
        assert_eq!(devices(&form, None), devices(CLEAN, None), "{}", form.escape_ascii());
    }
}

#[test]
fn the_format_settles_bare_digits_and_nothing_else() {
    for (cell, hex, decimal) in [
        ("10", 0x10, 10),
        ("0x10", 0x10, 0x10),
        ("0000000000000010", 0x10, 0x10),
        ("1000000000000000", 0x1000000000000000, 1000000000000000),
    ] {
        for (format, value) in [(DpidFormat::Hex, hex), (DpidFormat::Decimal, decimal)] {
            let read = devices(format!("{HEADER}s,switch,{cell}"), Some(format));
            assert_eq!(read, [format!("s: switch in default with {}", Dpid(value))]);
        }
    }
    let hex = format!("{HEADER}s,switch,1a");
    assert!(parse(hex.as_bytes(), Some(DpidFormat::Decimal)).is_err());
}

#[test]
fn a_bad_row_is_named_with_its_cause() {
    for (row, cause) in [
        ("s3,switch,30", "--dpid-format"),
        ("s3,switch,\"1,2E+15\"", "reformatted"),
        ("s3,switch,\"1,000\"", "reformatted"),
        ("s3,switch,\"3,0\"", "reformatted"),
        ("s3,switch,0x3,0x4,", "spilled"),
        ("s3,switch,0x3,,a,b", "beyond the last column"),
        ("s3,switch,0x3,,\"a,b\"", "one group"),
        ("s3,switch,0x3,,\"a\ns4,switch,0x4,,", "opens a quote"),
        ("s3,switch", "dpid is missing"),
        ("s3,router,0x3", "not a kind"),
        ("../s3,switch,0x3", "not a name"),
        ("#REF!,switch,0x3", "not a name"),
        ("s\u{1b}[2J,switch,0x3", "\\u{1b}[2J"),
        ("S1,switch,0x3", "also on line 3"),
        ("s3,switch,0x1f..0x20", "0x0000000000000020 also belongs to s2, on line 4"),
        ("c1,controller,,0.0.0.0:6654", "dial"),
        ("c1,controller,,h:1,data centre", "column `group`"),
    ] {
        let message = refusal(format!("{CLEAN}{row}\n"));
        assert!(message.starts_with("line 5: ") && message.contains(cause), "{row}: {message}");
    }
    assert!(refusal([HEADER.as_bytes(), b"Z\xfcrich,switch,0x1"].concat()).contains("code page"));
}

#[test]
fn a_doubtful_header_is_refused() {
    assert!(refusal(CLEAN.replace("group", "gruop")).contains("\"gruop\" meant as `group`"));
    assert!(refusal(CLEAN.replace("address", "Name")).contains("two columns"));
    assert!(refusal("s1,switch,0x1").contains("no header"));
    assert!(refusal(HEADER).contains("no devices"));
}

#[test]
fn many_faults_are_counted_and_the_first_shown() {
    let message = refusal(format!("{HEADER}{}", "s,switch\n".repeat(50)));
    assert!(message.starts_with("50 rows need mending:\n  line 2: "), "{message}");
    assert!(message.ends_with("and 30 more"), "{message}");
}

proptest! {
    #[test]
    fn no_damage_panics_or_reaches_the_terminal(
        edits in prop::collection::vec((0..CLEAN.len(), any::<u8>()), 1..6),
    ) {
        let mut bytes = CLEAN.as_bytes().to_vec();
        edits.into_iter().for_each(|(at, byte)| bytes[at] = byte);
        if let Err(error) = parse(&bytes, None) {
            prop_assert!(!error.to_string().replace('\n', "").contains(text::is_deceptive));
        }
    }
}
