<?xml version="1.0" encoding="UTF-8"?>

<!-- generated on 2026-12-21T06:43:48.105985+00:00 by Eclipse SUMO sumo 1.28.0
<sumoConfiguration xmlns:xsi="http://www.w3.org/2001/XMLSchema-instance" xsi:noNamespaceSchemaLocation="http://sumo.dlr.de/xsd/sumoConfiguration.xsd">

    <input>
        <net-file value="street.net.xml"/>
        <route-files value="street.rou.xml"/>
    </input>

    <output>
        <human-readable-time value="true"/>
        <fcd-output value="degrees.xml"/>
        <fcd-output.geo value="true"/>
        <fcd-output.attributes value="x,y,vehicle"/>
    </output>

    <time>
        <end value="70"/>
    </time>

    <report>
        <no-step-log value="true"/>
    </report>

    <fcd_device>
        <device.fcd.period value="5"/>
        <person-device.fcd.period value="5"/>
    </fcd_device>

</sumoConfiguration>
-->

<fcd-export xmlns:xsi="http://www.w3.org/2001/XMLSchema-instance" xsi:noNamespaceSchemaLocation="http://sumo.dlr.de/xsd/fcd_file.xsd">
    <timestep time="00:00:00">
        <vehicle id="0" x="6.100071" y="49.599986"/>
        <person id="0" x="6.101798" y="49.599974" vehicle=""/>
    </timestep>
    <timestep time="00:00:05">
        <vehicle id="0" x="6.101054" y="49.599986"/>
        <person id="0" x="6.101878" y="49.599974" vehicle=""/>
    </timestep>
    <timestep time="00:00:10">
        <vehicle id="0" x="6.102031" y="49.599986"/>
        <vehicle id="taxi" x="6.100071" y="49.599986"/>
        <person id="rider" x="6.100071" y="49.599986" vehicle="taxi"/>
        <person id="0" x="6.101960" y="49.599974" vehicle=""/>
    </timestep>
    <timestep time="00:00:15">
        <vehicle id="0" x="6.103015" y="49.599986"/>
        <vehicle id="taxi" x="6.100989" y="49.599986"/>
        <person id="rider" x="6.100989" y="49.599986" vehicle="taxi"/>
        <person id="0" x="6.102043" y="49.599974" vehicle=""/>
    </timestep>
    <timestep time="00:00:20">
        <vehicle id="0" x="6.103928" y="49.599986"/>
        <vehicle id="taxi" x="6.101922" y="49.599986"/>
        <person id="rider" x="6.101922" y="49.599986" vehicle="taxi"/>
        <person id="0" x="6.102125" y="49.599974" vehicle=""/>
    </timestep>
    <timestep time="00:00:25">
        <vehicle id="0" x="6.104022" y="49.600206"/>
        <vehicle id="taxi" x="6.102843" y="49.599986"/>
        <person id="rider" x="6.102843" y="49.599986" vehicle="taxi"/>
        <person id="0" x="6.102206" y="49.599974" vehicle=""/>
    </timestep>
    <timestep time="00:00:30">
        <vehicle id="0" x="6.104022" y="49.600801"/>
        <vehicle id="taxi" x="6.103760" y="49.599986"/>
        <person id="rider" x="6.103760" y="49.599986" vehicle="taxi"/>
        <person id="0" x="6.102286" y="49.599974" vehicle=""/>
    </timestep>
    <timestep time="00:00:35">
        <vehicle id="0" x="6.104022" y="49.601436"/>
        <vehicle id="taxi" x="6.104022" y="49.600113"/>
        <person id="rider" x="6.104022" y="49.600113" vehicle="taxi"/>
        <person id="0" x="6.102368" y="49.599974" vehicle=""/>
    </timestep>
    <timestep time="00:00:40">
        <vehicle id="0" x="6.104022" y="49.602078"/>
        <vehicle id="taxi" x="6.104022" y="49.600637"/>
        <person id="rider" x="6.104022" y="49.600637" vehicle="taxi"/>
    </timestep>
    <timestep time="00:00:45">
        <vehicle id="0" x="6.104022" y="49.602717"/>
        <vehicle id="taxi" x="6.104022" y="49.601258"/>
        <person id="rider" x="6.104022" y="49.601258" vehicle="taxi"/>
    </timestep>
    <timestep time="00:00:50">
        <vehicle id="taxi" x="6.104022" y="49.601879"/>
        <person id="rider" x="6.104022" y="49.601879" vehicle="taxi"/>
    </timestep>
    <timestep time="00:00:55">
        <vehicle id="taxi" x="6.104022" y="49.602487"/>
        <person id="rider" x="6.104022" y="49.602487" vehicle="taxi"/>
    </timestep>
    <timestep time="00:01:00"/>
    <timestep time="00:01:05"/>
</fcd-export>
