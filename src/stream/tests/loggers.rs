//! What loggers and programs write above, beside and below their rows.

use super::*;

const READINGS: [[f32; 3]; 5] = [
    [20.5, 40.25, -1.25],
    [21.5, 39.0, 0.0],
    [19.0, 38.5, 0.75],
    [23.5, 41.25, 2.0],
    [22.0, 36.5, 1.5],
];

/// In `row`, X, Y and Z stand for the readings, and K for the row's number.
fn log(above: &str, row: &str, below: &str, count: usize) -> String {
    let line = |(k, [x, y, z]): (usize, &[f32; 3])| {
        let cells = [
            ("X", x.to_string()),
            ("Y", y.to_string()),
            ("Z", z.to_string()),
            ("K", (k + 1).to_string()),
        ];
        cells.iter().fold(row.to_owned(), |row, (mark, cell)| row.replace(mark, cell)) + "\n"
    };
    let rows: String = READINGS.iter().cycle().take(count).enumerate().map(line).collect();
    format!("{above}{rows}{below}")
}

fn readings(count: usize) -> Vec<f32> {
    READINGS.iter().cycle().take(count).flatten().copied().collect()
}

/// As a file and on a pipe.
fn sources(folder: &Folder, text: &str, columns: &str, width: usize) -> [StreamOptions; 2] {
    let pipe = format!("pipe{}", folder.path("").read_dir().unwrap().count());
    [folder.write("log", text.as_bytes()), folder.pipe(&pipe, text.into())].map(|path| {
        StreamOptions { columns: words(columns), ..StreamOptions::new(fixed(&[width]), vec![path]) }
    })
}

fn read(options: &StreamOptions) -> Result<Vec<f32>, String> {
    let items = items(options).map_err(|error| error.to_string())?;
    Ok(items.into_iter().flat_map(|mut item| item.sample.inputs.remove(0).data).collect())
}

const LABVIEW: &str = "LabVIEW Measurement\t\nWriter_Version\t2\nReader_Version\t2\nSeparator\tTab\n\
    Operator\tann\nDate\t2024/02/19\nTime\t09:51:39.197\n***End_of_Header***\t\n\t\nChannels\t3\t\t\t\n\
    Samples\t10\t10\t10\t\nDate\t2024/02/19\t2024/02/19\t2024/02/19\t\nY_Unit_Label\tVolts\tVolts\tVolts\t\n\
    X_Dimension\tTime\tTime\tTime\t\nX0\t0.0E+0\t0.0E+0\t0.0E+0\t\nDelta_X\t0.1\t0.1\t0.1\t\n\
    ***End_of_Header***\t\t\t\t\nX_Value\tx\ty\tz\tComment\n";
const TOA5: &str = "\"TOA5\",\"Site\",\"CR1000\",\"1234\",\"Std.32\",\"CPU:a.CR1\",\"4321\",\"Hourly\"\n\
    \"TIMESTAMP\",\"RECORD\",\"x\",\"y\",\"z\"\n\"TS\",\"RN\",\"Deg C\",\"%\",\"m/s\"\n\"\",\"\",\"Avg\",\"Smp\",\"Avg\"\n";
const INFLUX: &str = "#group,false,false,true,false,false,false\n\
    #datatype,string,long,dateTime:RFC3339,double,double,double\n#default,_result,,,,,\n,result,table,_time,x,y,z\n";
const ARFF: &str = "% 1. Title: 3 axes, 5 rows\n@RELATION 'a b'\n\n@attribute x numeric\n@ATTRIBUTE 'y'\tREAL\n\
    % last\n@attribute z real\n@attribute class {'it\\'s, up',DOWN}\n@data\n% first\n";

/// What is above the rows, a row, and the lists of columns that give the readings.
const LAYOUTS: [(&str, &str, &str); 54] = [
    (TOA5, "\"2024-01-01 00:K:00\",K,X,Y,Z", "x,y,z 3-5"),
    (LABVIEW, "0.K\tX\tY\tZ", "x,y,z 2-4"),
    (INFLUX, ",_result,0,2024-01-01T00:00:K,X,Y,Z", "x,y,z 5-7"),
    (ARFF, "X, Y,Z,'it\\'s, up' % seen", "x,y,z -"),
    (
        "X,x,y,z,Start,Increment,\nSequence,Volt,Volt,Volt,-1.2e-03,2.0e-06\n",
        "K,X,Y,Z,",
        "x,y,z 2-4",
    ),
    ("x-axis,1,2,3\nsecond,Volt,Volt,Volt\n", "+K.0E-03,X,Y,Z", "2-4"),
    (
        "Model,MSO54\nRecord Length,1000\nChannel,A,B,C\nProbe,10,10,10\nScale,0.5,0.5,2\nTIME,x,y,z\n",
        "Ke-3,X,Y,Z",
        "x,y,z 2-4",
    ),
    (
        "\"Plot Title: 1042\"\n\"#\",\"Date Time, GMT-05:00\",\"x, °C (S/N: 1)\",\"y, %\",\"z, V\",\"Stopped\"\n",
        "K,01/02/24 10:K:00 AM,X,Y,Z,",
        "x,y,z 3-5",
    ),
    (
        "latitude,longitude,elevation,offset\n52.5,13.4,38.0,0\n\ntime,x,y,z\n",
        "2024-01-01T00:K,X,Y,Z",
        "x,y,z -",
    ),
    ("serial,rate,gain\n1042,100,2\n\nx,y,z\n", "X,Y,Z", "x,y,z -"),
    ("Rate,100,,\nGain,2,2,2\nname,x,y,z\n", "sK,X,Y,Z", "x,y,z -"),
    ("Rate,100,1,1\n\nunit,x,y,z\n", "pump,X,Y,Z", "x,y,z -"),
    ("Rate,100\nGain,2\nRange,4\nFilter,0\nMode,1\nBits,16\nSlot,3\n", "X Y Z", "-"),
    ("Rate: 100\nGain: 2\nx,y,z\n", "X,Y,Z", "x,y,z -"),
    ("%OpenBCI Raw Data\n%Rate = 250 Hz, gain 24\n//x 1 2\n", "X, Y, Z", "-"),
    ("# x y z\n# in volts, 3 of them\n", "X Y Z", "x,y,z -"),
    ("% x y z\n", "X Y Z", "x,y,z -"),
    ("#x,y,z\n#m,m,1\n", "X,Y,Z", "x,y,z -"),
    ("time,x,y,z\ns,1,1,0.001\n", "0.K,X,Y,Z", "x,y,z 2-4"),
    ("x,y,z\n1,1/min,10^3\n-----,-----,-----\n", "X,Y,Z", "x,y,z -"),
    ("Time (s)  x (V)  y (V)  z [mm]\n", "0.K  X  Y  Z", "x,y,z 2-4"),
    ("\"x\" \"y\" \"z\"\n", "\"K\" X Y Z", "x,y,z -"),
    ("x\ty\tz\n", "carK\tX\tY\tZ", "x,y,z -"),
    ("time x y z\n", "2024-01-01 10:K X Y Z", "x,y,z -"),
    ("x,y,z\n", "X,Y,Z,OK", "x,y,z -"),
    ("x,y,z,note\n", "X,Y,Z", "x,y,z -"),
    (",x,y,z\n", "X,Y,Z", "x,y,z -"),
    (",773869,767541,767542\n", "2024-01-K,X,Y,Z", "- 2-4"),
    (",100.5,200.5,300.5\n", "2024-01-K,X,Y,Z", "- 2-4"),
    ("773869,767541,767542\n", "X,Y,Z", "-"),
    ("Rig 7,day two\ntime,1.5,2.5,3.5\n", "10:K,X,Y,Z", "-"),
    ("0,1,2,label\n", "X,Y,Z,up", "-"),
    (",a,a,b\n,x,y,z\ndate,,,\n", "2024-01-K,X,Y,Z", "x,y,z -"),
    (",2024-01-01,2024-01-02,2024-01-03\n", "K,X,Y,Z", "-"),
    ("", "7,Walking,K,X,Y,Z;", "4-6"),
    ("x y z;\n", "X Y Z;", "x,y,z -"),
    ("x;y;z\n", "X;Y;Z|", "x,y,z -"),
    ("", "x:X,y:Y,z:Z", "x,y,z -"),
    ("MPU6050 found\nRange: 8\n", "Accel x: X Accel y: Y Accel z: Z", "accel_x,accel_y,accel_z -"),
    ("5,y:1,z:2\n", "x:X\ty:Y\tz:Z\t", "x,y,z -"),
    ("y:1,z:2\n", "x:X,y:Y,z:Z", "x,y,z -"),
    ("", "10:00:K.120 -> x = X°C  y = Y %  z = Z", "x,y,z -"),
    ("", "at=10:00:K x=X y=Y z=Z", "x,y,z -"),
    ("1000,3,2\nx,y,z\n", "X,Y,Z", "x,y,z -"),
    ("time,x,y,z\nscale,100,200,300\n", "10:K,X,Y,Z", "x,y,z -"),
    ("n,x,y,z\n0.1,V,V,V\n", "K,X,Y,Z", "x,y,z 2-4"),
    ("at,x,y,z\n20d,14n,15n,16n\n", "2024-01-K,X,Y,Z", "x,y,z -"),
    ("sensor,21,38,1\n", "2024-01-K,X,Y,Z", "-"),
    ("load:0x3f18,len:4\nload:0x3f1c,len:1044\nentry 0x4008\n", "x:X,y:Y,z:Z", "x,y,z -"),
    ("x,y,z\n", "\x02X,Y,Z\x03", "x,y,z -"),
    ("Connected to broker\n", "{\"x\":X,\"y\":Y,\"z\":Z}", "x,y,z -"),
    ("time,x,y,z\n", "day 1 10:K,X,Y,Z", "x,y,z -"),
    ("time;x;y;z\n", "Mon 1 Jan 2024 10:K;X;Y;Z", "x,y,z -"),
    ("time\tx\ty\tz\n", "run 2 step K\tX\tY\tZ", "x,y,z -"),
];

#[test]
fn loggers_tables_read_the_same_from_a_file_and_a_pipe() {
    let (folder, mut wrong) = (Folder::new(), Vec::new());
    for ((above, row, lists), count) in
        LAYOUTS.iter().flat_map(|layout| [(layout, 3), (layout, 12)])
    {
        let text = log(above, row, "", count);
        for list in lists.split(' ') {
            for options in sources(&folder, &text, list.trim_matches('-'), 3) {
                let found = read(&options);
                if found != Ok(readings(count)) {
                    wrong.push(format!("{above}{row}\n{count} rows, {list}: {found:?}"));
                }
            }
        }
    }
    wrong.dedup();
    assert!(wrong.is_empty(), "{}", wrong.join("\n\n"));
}

#[test]
fn a_logger_that_starts_again_repeats_what_is_above_its_rows() {
    let folder = Folder::new();
    let settings = |gain| format!("Rate,100,1\nGain,{gain},1\n\nx,y,z\nV,V,V\n");
    let pairs = LAYOUTS[..4].iter().map(|&(above, row, _)| (above.into(), above.into(), row));
    for (above, again, row) in pairs.chain([(settings(2), settings(4), "X,Y,Z")]) {
        let text = log(&above, row, "", 1) + &log(&again, row, "", 2);
        for options in sources(&folder, &text, "x,y,z", 3) {
            assert_eq!(read(&options), Ok([readings(1), readings(2)].concat()), "{text}");
        }
    }
}

#[test]
fn a_first_row_is_not_dropped_for_what_its_other_cells_hold() {
    let folder = Folder::new();
    for (first, row, columns) in [
        ("1.5,2.5,3.5,start,", "X,Y,Z,K,1", "1-3"),
        ("1.5,2.5,3.5,a,b,c,d", "X,Y,Z,K,1,2,3", "1-3"),
        ("1.5,2.5,3.5", "X,Y,Z,ok", "1-3"),
        ("1.5,2.5,3.5,start", "X,Y,Z", "1-3"),
        ("start,1.5,2.5,3.5", "10:K,X,Y,Z", "2-4"),
        (",1.5,2.5,3.5", "10:K,X,Y,Z", "2-4"),
        ("a,b,c,d,1.5,2.5,3.5", "K,1,2,3,X,Y,Z", "5-7"),
    ] {
        let text = log(&format!("{first}\n"), row, "", 5);
        for options in sources(&folder, &text, columns, 3) {
            assert_eq!(read(&options), Ok([vec![1.5, 2.5, 3.5], readings(5)].concat()), "{text}");
        }
    }
}

#[test]
fn what_only_looks_like_another_layout_is_not_misread() {
    let folder = Folder::new();
    for (text, width, expected) in [
        ("1.5,2.5,start\n30.5,40.5,1\n31.5,41.5,2\n", 3, Err("line 1, column 3")),
        ("at,x\n2024-01-01 10:00,1\n2024-01-01 10:01,2\nSamples: 2\n", 1, Err("line 4 has 1")),
        ("a,b\n1,2\n3\n5,6\n", 2, Err("line 3 has 1")),
        ("a,b\n1,2\nERR,BAD\n5,6\n7,8\n", 2, Err("line 3, column")),
        ("x:1,y:2\nx:3,y:4,500\n", 2, Err("line 2, column")),
        ("Gain: 1\nGain: 2\nx\n3\n", 1, Ok(&[3.0][..])),
        ("0,1,2\n3,4,5\n", 3, Ok(&[0.0, 1.0, 2.0, 3.0, 4.0, 5.0])),
        ("PAR1,PAR2\n1,2\n", 2, Ok(&[1.0, 2.0])),
        ("\"x\"\n\"1\" 205\n\"2\" 310\n", 1, Ok(&[205.0, 310.0])),
    ] {
        let [file, _] = sources(&folder, text, "", width);
        match expected {
            Ok(expected) => assert_eq!(read(&file), Ok(expected.into()), "{text}"),
            Err(words) => assert_fails(items(&file), words),
        }
    }
    let [notes, _] = sources(&folder, "x,note\n1,C\n2,C#\n3,C#\n", "", 1);
    let notes = StreamOptions { target_columns: words("note"), ..notes };
    assert_eq!(targets(&notes), [0.0, 1.0, 1.0].map(Some));
}

#[test]
fn the_flag_decides_what_cannot_be_told() {
    let folder = Folder::new();
    for (first, values) in [("0,1,2\n", [0.0, 1.0, 2.0]), ("20,40,1\n", [20.0, 40.0, 1.0])] {
        for (has_header, lead) in [(true, &[][..]), (false, &values)] {
            for options in sources(&folder, &log(&format!("Rig 7\n{first}"), "X,Y,Z", "", 5), "", 3)
            {
                let options = StreamOptions { headers: vec![has_header], ..options };
                assert_eq!(read(&options), Ok([lead, &readings(5)].concat()));
            }
        }
    }
    let options = StreamOptions {
        targets: vec![folder.write("t.csv", b"dog\ncat\n")],
        headers: vec![true, false],
        ..StreamOptions::new(fixed(&[1]), vec![folder.write("a.csv", b"7\n1\n2\n")])
    };
    assert_eq!((values(&options), targets(&options)), (vec![1.0, 2.0], vec![Some(1.0), Some(0.0)]));
    assert_fails(items(&StreamOptions { headers: vec![true; 3], ..options }), "give --header once");
}

#[test]
fn a_power_cut_costs_only_the_row_that_it_tore() {
    let (folder, zeros) = (Folder::new(), "\0".repeat(70_000));
    for row in ["X,Y,Z", "{\"x\":X,\"y\":Y,\"z\":Z}"] {
        let (whole, torn) = (log("", row, "", 5), &log("", row, "", 1)[..14]);
        for (text, count) in [
            (format!("{whole}\0"), 5),
            (format!("{whole}{torn}{zeros}"), 5),
            (format!("{whole}{zeros}{whole}{zeros}\n"), 10),
            (format!("{zeros}{whole}{torn}{zeros}{whole}"), 10),
        ] {
            for options in sources(&folder, &text, "", 3) {
                assert_eq!(read(&options), Ok(readings(count)));
            }
        }
    }
    let [file, _] = sources(&folder, &format!("x\n1\n{zeros}2\nERR\n3\n4\n"), "", 1);
    assert_fails(items(&file), "line 4, column \"x\"");
}

#[test]
fn more_lines_may_stand_above_the_data_than_the_layout_is_told_from() {
    let folder = Folder::new();
    let settings: String = (0..450).map(|n| format!("Setting {n},{n}\n")).collect();
    let attributes: String = (0..2500).map(|n| format!("@attribute a{n} numeric\n")).collect();
    for (text, columns) in [
        (log(&(settings + "x,y,z\n"), "X,Y,Z", "", 5), "x,y,z"),
        (
            log(
                &format!("@relation r\n{attributes}@data\n"),
                &format!("X,Y,Z{}", ",0".repeat(2497)),
                "",
                5,
            ),
            "a0,a1,a2",
        ),
    ] {
        for options in sources(&folder, &text, columns, 3) {
            assert_eq!(read(&options), Ok(readings(5)));
        }
    }
}

#[test]
fn arff_declares_its_classes_and_marks_its_gaps() {
    let folder = Folder::new();
    let text =
        "@relation r\n@attribute x numeric\n@attribute is {up, 'lying down', absent}\n@data\n";
    for options in sources(&folder, &format!("{text}1,up\n?,'lying down'\n3,?\n"), "", 1) {
        let items = items(&StreamOptions { target_columns: words("is"), ..options }).unwrap();
        let pair = |item: &Item| {
            (item.sample.inputs[0].data[0], item.sample.targets.first().map(|t| t.data[0]))
        };
        assert_eq!(
            items.iter().map(pair).collect::<Vec<_>>(),
            [(1.0, Some(2.0)), (1.0, Some(1.0)), (3.0, None)]
        );
    }
    assert_fails(
        items(&sources(&folder, &format!("{text}{{0 1}}\n"), "", 1)[0]),
        "line 5 is sparse",
    );
}

#[test]
fn a_live_logger_s_first_row_needs_no_second() {
    let folder = Folder::new();
    for (index, (above, row, _)) in [0, 2, 3, 6, 37].map(|at| LAYOUTS[at]).into_iter().enumerate() {
        let (path, _pipe) = folder.open_pipe(&index.to_string(), &log(above, row, "", 1));
        let options = StreamOptions {
            columns: words("x,y,z"),
            ..StreamOptions::new(fixed(&[3]), vec![path])
        };
        assert_eq!(next_values(&mut Stream::open(&options).unwrap()), READINGS[0], "{above}");
    }
}

#[test]
fn settings_and_units_are_no_samples_however_long_the_rest_takes_to_come() {
    let (folder, mut readers) = (Folder::new(), Vec::new());
    for (start, rest) in [
        ("Sample rate,100\nGain,2\n", "time,value\n0.0,20.5\n"),
        ("Operator,Ann\nGain,2\n", "time,value\n0.0,20.5\n"),
        ("X,CH1,Start,Increment,\nSequence,Volt,-1e-3,2e-6\n", "0,20.5,\n1,21.5,\n"),
    ] {
        let (path, pipe) = folder.open_pipe(&readers.len().to_string(), start);
        let options =
            StreamOptions { columns: words("2"), ..StreamOptions::new(fixed(&[1]), vec![path]) };
        let read = move || next_values(&mut Stream::open(&options).unwrap());
        readers.push((std::thread::spawn(read), pipe, rest));
    }
    std::thread::sleep(std::time::Duration::from_millis(700));
    for (reader, mut pipe, rest) in readers {
        pipe.write_all(rest.as_bytes()).unwrap();
        assert_eq!(reader.join().unwrap(), [20.5]);
    }
}

/// Lines with `_` for the separator.
fn lines(choices: &[&'static str], most: usize) -> impl Strategy<Value = String> + use<> {
    prop::sample::subsequence(choices.to_vec(), 0..=most)
        .prop_shuffle()
        .prop_map(|lines| lines.concat())
}

proptest! {
    #![proptest_config(seeded(250))]

    #[test]
    fn any_layout_gives_its_rows_and_no_others(
        above in lines(&[
            "Rig 7\n", "\n", "Rate_100\n", "Gain_2.5\n", "Operator_Ann\n", "Started_2024-01-01 10:00\n", "# a \"remark\n",
            "#type_double_double\n", "Probe_10_10_10\n", "Range: 8\n", "[Data]\n", "% 3 axes\n",
        ], 6),
        units in lines(&["s_V_m/s_%\n", "-_1_°C_1\n", "_Avg_Smp_Max\n", "\n"], 2),
        (key, name) in prop::sample::select(vec![("10:K_", "time_"), ("0.K_", "t_"), ("K_", "_"), ("\"rK\"_", ""), ("pump_", "unit_")]),
        separator in prop::sample::select(vec![",", ";", "\t", "|"]),
        (header_end, row_end) in prop::sample::select(vec![("", ""), ("_", "_"), ("", "_"), ("_note", ""), ("", "*"), ("_note", "_ok")]),
        below in prop::sample::select(vec!["", "\n\n", "\0\0\0\0\0", "# end\n"]),
        end in prop::sample::select(vec!["\n", "\r\n", "\r"]),
        count in 3..15usize,
        by_name: bool,
    ) {
        // One name too few and one too many would look like just enough.
        prop_assume!(!(name.is_empty() && (header_end, row_end) == ("_note", "")));
        let text = log(&format!("{above}{name}x_y_z{header_end}\n{units}"), &format!("{key}X_Y_Z{row_end}"), below, count);
        let text = text.replace('_', separator).replace('\n', end);
        for options in sources(&Folder::new(), &text, if by_name { "x,y,z" } else { "2-4" }, 3) {
            prop_assert_eq!(read(&options), Ok(readings(count)), "{:?}", text);
        }
    }

    #[test]
    fn any_layout_of_named_fields_gives_its_rows_and_no_others(
        above in lines(&["Connected\n", "\n", "Rate: 100\n", "# a remark\n", "gain=2\n", "\0\0\0\0"], 3),
        (row, columns) in prop::sample::select(vec![
            ("{\"x\":X,_\"y\":_Y,\"z\":Z}", "x,y,z"),
            ("_{\"at\":\"10:K\",\"a\":{\"v\":[X,_Y]},_\"z\":\"Z\"}_", "a.v.1,a.v.2,z"),
            ("[X,_Y,_Z]", "1-3"),
            ("x:_X,_y:_Y,_z:_Z", "x,y,z"),
            ("x_=_X y_=_Y z_=_Z;", "x,y,z"),
            ("state:on\tx:_X_mV\ty:_Y\tz:_Z", "x,y,z"),
        ]),
        space in prop::sample::select(vec!["", " "]),
        below in prop::sample::select(vec!["", "\n\n", "\0\0\0\0\0", "# end\n"]),
        end in prop::sample::select(vec!["\n", "\r\n", "\n\n"]),
        count in 2..15usize,
        by_name: bool,
    ) {
        let text = log(&above, &row.replace('_', space), below, count).replace('\n', end);
        for options in sources(&Folder::new(), &text, if by_name { columns } else { "" }, 3) {
            prop_assert_eq!(read(&options), Ok(readings(count)), "{:?}", text);
        }
    }
}
