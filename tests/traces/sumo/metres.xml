<?xml version="1.0" encoding="UTF-8"?>

<!-- generated on 2026-12-21T06:43:46.579674+00:00 by Eclipse SUMO sumo 1.28.0
<sumoConfiguration xmlns:xsi="http://www.w3.org/2001/XMLSchema-instance" xsi:noNamespaceSchemaLocation="http://sumo.dlr.de/xsd/sumoConfiguration.xsd">

    <input>
        <net-file value="street.net.xml"/>
        <route-files value="street.rou.xml"/>
    </input>

    <output>
        <fcd-output value="metres.xml"/>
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
    <timestep time="0.00">
        <vehicle id="0" x="5.04" y="9.34"/>
        <person id="0" x="129.80" y="3.25" vehicle=""/>
    </timestep>
    <timestep time="5.00">
        <vehicle id="0" x="76.12" y="6.60"/>
        <person id="0" x="135.60" y="3.03" vehicle=""/>
    </timestep>
    <timestep time="10.00">
        <vehicle id="0" x="146.65" y="3.88"/>
        <vehicle id="taxi" x="5.04" y="9.34"/>
        <person id="rider" x="5.04" y="9.34" vehicle="taxi"/>
        <person id="0" x="141.50" y="2.80" vehicle=""/>
    </timestep>
    <timestep time="15.00">
        <vehicle id="0" x="217.73" y="1.14"/>
        <vehicle id="taxi" x="71.38" y="6.79"/>
        <person id="rider" x="71.38" y="6.79" vehicle="taxi"/>
        <person id="0" x="147.45" y="2.57" vehicle=""/>
    </timestep>
    <timestep time="20.00">
        <vehicle id="0" x="283.72" y="-1.40"/>
        <vehicle id="taxi" x="138.79" y="4.19"/>
        <person id="rider" x="138.79" y="4.19" vehicle="taxi"/>
        <person id="0" x="153.39" y="2.34" vehicle=""/>
    </timestep>
    <timestep time="25.00">
        <vehicle id="0" x="291.46" y="22.89"/>
        <vehicle id="taxi" x="205.32" y="1.62"/>
        <person id="rider" x="205.32" y="1.62" vehicle="taxi"/>
        <person id="0" x="159.26" y="2.12" vehicle=""/>
    </timestep>
    <timestep time="30.00">
        <vehicle id="0" x="294.01" y="89.00"/>
        <vehicle id="taxi" x="271.60" y="-0.93"/>
        <person id="rider" x="271.60" y="-0.93" vehicle="taxi"/>
        <person id="0" x="165.02" y="1.90" vehicle=""/>
    </timestep>
    <timestep time="35.00">
        <vehicle id="0" x="296.73" y="159.51"/>
        <vehicle id="taxi" x="291.06" y="12.45"/>
        <person id="rider" x="291.06" y="12.45" vehicle="taxi"/>
        <person id="0" x="170.96" y="1.67" vehicle=""/>
    </timestep>
    <timestep time="40.00">
        <vehicle id="0" x="299.48" y="230.87"/>
        <vehicle id="taxi" x="293.31" y="70.70"/>
        <person id="rider" x="293.31" y="70.70" vehicle="taxi"/>
    </timestep>
    <timestep time="45.00">
        <vehicle id="0" x="302.22" y="301.96"/>
        <vehicle id="taxi" x="295.97" y="139.77"/>
        <person id="rider" x="295.97" y="139.77" vehicle="taxi"/>
    </timestep>
    <timestep time="50.00">
        <vehicle id="taxi" x="298.63" y="208.75"/>
        <person id="rider" x="298.63" y="208.75" vehicle="taxi"/>
    </timestep>
    <timestep time="55.00">
        <vehicle id="taxi" x="301.23" y="276.37"/>
        <person id="rider" x="301.23" y="276.37" vehicle="taxi"/>
    </timestep>
    <timestep time="60.00"/>
    <timestep time="65.00"/>
</fcd-export>
