use anchor_protocol::Kind;

use super::*;

const EXPORT: &str = "\
Name,Status,Tenant Group,Site,Role,Manufacturer,Type,IP Address,VC Priority,Tags,Datapath ID\r
leaf1,Active,,east,Leaf,Edgecore,AS7712-32X,10.0.0.1/24,,\"lab,sdn\",0x1\r
Leaf 2/a,Planned,,DC West,Leaf,Edgecore,AS7712-32X,,,sdn,0x2\r
leaf3,Decommissioning,,east,Leaf,Edgecore,AS7712-32X,,,,0x3\r
spine1,Staged,,east,Spine,Edgecore,AS7712-32X,,,,0x4\r
c0,Active,,east,Controller,Dell,R650,2001:db8::1/64,,,\r
Unnamed device,Active,,east,Patch Panel,Panduit,48-Port,,,,\r
";

fn options(kind: Option<Kind>, columns: &[&str], conditions: &[&str]) -> Options {
    Options {
        kind,
        columns: columns.iter().map(|text| text.parse().unwrap()).collect(),
        conditions: conditions.iter().map(|text| text.parse().unwrap()).collect(),
        fix_names: true,
        ..Options::default()
    }
}

fn switches(conditions: &[&str]) -> Options {
    options(Some(Kind::Switch), &[], conditions)
}

fn read(text: &str, options: &Options) -> Result<Inventory, String> {
    Inventory::parse("x.csv".as_ref(), text.as_bytes(), &Disk, options).map_err(|it| it.to_string())
}

fn names(text: &str, options: &Options) -> Vec<String> {
    read(text, options).unwrap().rows.iter().map(|row| row.name.to_string()).collect()
}

#[test]
fn an_export_gives_the_chosen_switches_that_are_in_service() {
    let options = options(Some(Kind::Switch), &["group=site"], &["Role=leaf", "role=Spine"]);
    let expected = [
        "leaf1: switch in east with 0x0000000000000001",
        "Leaf-2-a: switch in DC-West with 0x0000000000000002",
        "spine1: switch in east with 0x0000000000000004",
    ];
    let spreadsheet = format!("\u{feff}Device;;\r\n{}", EXPORT.replace(',', ";"));
    for text in [EXPORT, &spreadsheet, &EXPORT.replace("Datapath ID", "cf_dpid")] {
        let inventory = read(text, &options).unwrap();
        assert_eq!(described(&inventory), expected);
        let Remarks { unwanted, retired, renamed, .. } = inventory.remarks;
        assert_eq!((unwanted, retired, renamed.len()), (2, vec![Excerpt::of("leaf3")], 2));
    }
}

#[test]
fn conditions_on_two_columns_both_hold_and_one_on_the_status_decides_it() {
    assert_eq!(names(EXPORT, &switches(&["Tags=sdn", "Site=east"])), ["leaf1"]);
    assert_eq!(names(EXPORT, &switches(&["Status=Decommissioning"])), ["leaf3"]);
}

#[test]
fn a_status_in_a_file_written_for_us_is_ignored() {
    assert_eq!(names("name,kind,dpid,status\ns1,switch,0x1,offline", &Options::default()), ["s1"]);
}

#[test]
fn a_controller_gets_its_ip_address_with_the_given_port() {
    let text = EXPORT.replace(",Leaf,", ",Switch,");
    let mut options =
        options(None, &["kind=Role", "address=IP Address"], &["Name=c0", "Name=leaf1"]);
    assert!(
        read(&text, &options)
            .unwrap_err()
            .contains("line 6: the address \"2001:db8::1/64\" has no port")
    );
    options.port = Some(6654);
    options.group = "lab".parse().ok();
    let expected = [
        "leaf1: switch in lab with 0x0000000000000001",
        "c0: controller in lab at [2001:db8::1]:6654 with priority 100",
    ];
    assert_eq!(described(&read(&text, &options).unwrap()), expected);
}

#[test]
fn each_refusal_leads_to_the_option_that_mends_it() {
    let leaves = || switches(&["Role=Leaf"]);
    let retitled = |title| EXPORT.replace("Datapath ID", title);
    for (text, options, advice) in [
        (EXPORT.into(), Options::default(), "line 1: the column \"Type\" does not say switch"),
        (retitled("OpenFlow"), leaves(), "line 1: no column holds the dpid"),
        (EXPORT.replace("Tenant Group", "SDN Group"), leaves(), "--column group="),
        (EXPORT.replace("Name", "Nom"), leaves(), "--column name=TITLE"),
        (EXPORT.into(), Options { fix_names: false, ..leaves() }, "--fix-names"),
        (
            EXPORT.replace("leaf1", "leaf 2 a"),
            leaves(),
            "line 3: the name Leaf-2-a is also on line 2",
        ),
        (EXPORT.into(), switches(&["Role=Patch Panel"]), "line 7: the name is missing"),
        (EXPORT.replace("leaf1", "東京 1"), leaves(), "line 2: \"東京 1\" is not a name"),
        (EXPORT.into(), switches(&["Role=Lief"]), "all 6 of its devices are left out"),
        (EXPORT.into(), switches(&["Rolle=Leaf"]), "no column is titled \"Rolle\""),
        (EXPORT.into(), options(Some(Kind::Switch), &["group=Sight"], &[]), "titled \"Sight\""),
    ] {
        let message = read(&text, &options).unwrap_err();
        assert!(message.contains(advice), "{advice}: {message}");
    }
    let mended = retitled("OpenFlow").replace("Tenant Group", "SDN Group").replace("Name", "Nom");
    let columns = ["dpid=OpenFlow", "group=", "name=Nom"];
    assert_eq!(names(&mended, &options(Some(Kind::Switch), &columns, &["Role=Spine"])), ["spine1"]);
}
