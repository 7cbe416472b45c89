<?xml version="1.0" encoding="utf-8"?>
<annotations>
  <version>1.1</version>
  <meta>
    <task>
      <name>road</name>
      <size>100</size>
      <mode>interpolation</mode>
      <start_frame>0</start_frame>
      <stop_frame>99</stop_frame>
      <labels>
        <label><name>=&lt;a b="c"&gt;&amp;</name><type>rectangle</type><attributes></attributes></label>
        <label><name>car</name><type>rectangle</type><attributes></attributes></label>
      </labels>
      <original_size><width>320</width><height>240</height></original_size>
    </task>
  </meta>
  <track id="1" label="car" source="auto">
    <box frame="0" keyframe="1" outside="0" occluded="0" xtl="14.00" ytl="30.00" xbr="54.00" ybr="60.00" z_order="0"/>
    <box frame="1" keyframe="1" outside="0" occluded="0" xtl="17.81" ytl="30.00" xbr="57.81" ybr="60.00" z_order="0"/>
    <box frame="2" keyframe="1" outside="0" occluded="0" xtl="21.89" ytl="30.00" xbr="61.89" ybr="60.00" z_order="0"/>
    <box frame="3" keyframe="1" outside="0" occluded="0" xtl="25.93" ytl="30.00" xbr="65.93" ybr="60.00" z_order="0"/>
    <box frame="4" keyframe="1" outside="0" occluded="0" xtl="29.97" ytl="30.00" xbr="69.97" ybr="60.00" z_order="0"/>
    <box frame="5" keyframe="1" outside="0" occluded="0" xtl="33.96" ytl="30.00" xbr="73.96" ybr="60.00" z_order="0"/>
    <box frame="6" keyframe="1" outside="0" occluded="0" xtl="37.98" ytl="30.00" xbr="77.98" ybr="60.00" z_order="0"/>
    <box frame="7" keyframe="1" outside="0" occluded="0" xtl="41.98" ytl="30.00" xbr="81.98" ybr="60.00" z_order="0"/>
    <box frame="8" keyframe="1" outside="0" occluded="0" xtl="45.99" ytl="30.00" xbr="85.99" ybr="60.00" z_order="0"/>
    <box frame="9" keyframe="1" outside="0" occluded="0" xtl="49.99" ytl="30.00" xbr="89.99" ybr="60.00" z_order="0"/>
    <box frame="10" keyframe="1" outside="1" occluded="0" xtl="49.99" ytl="30.00" xbr="89.99" ybr="60.00" z_order="0"/>
  </track>
  <track id="2" label='=&lt;a b="c"&gt;&amp;' source="auto">
    <box frame="0" keyframe="1" outside="0" occluded="0" xtl="99.13" ytl="149.87" xbr="139.77" ybr="179.97" z_order="0"/>
    <box frame="1" keyframe="1" outside="0" occluded="0" xtl="98.53" ytl="150.42" xbr="139.73" ybr="181.17" z_order="0"/>
    <box frame="2" keyframe="1" outside="0" occluded="0" xtl="98.08" ytl="148.93" xbr="138.07" ybr="179.13" z_order="0"/>
    <box frame="3" keyframe="1" outside="0" occluded="0" xtl="96.63" ytl="149.52" xbr="135.90" ybr="179.11" z_order="0"/>
    <box frame="4" keyframe="1" outside="0" occluded="0" xtl="98.02" ytl="149.58" xbr="138.47" ybr="180.37" z_order="0"/>
    <box frame="5" keyframe="1" outside="0" occluded="0" xtl="98.28" ytl="150.85" xbr="138.05" ybr="181.22" z_order="0"/>
    <box frame="6" keyframe="1" outside="0" occluded="0" xtl="99.45" ytl="150.19" xbr="138.72" ybr="179.69" z_order="0"/>
    <box frame="7" keyframe="1" outside="0" occluded="0" xtl="98.59" ytl="150.26" xbr="137.82" ybr="180.05" z_order="0"/>
    <box frame="8" keyframe="1" outside="0" occluded="0" xtl="98.82" ytl="150.49" xbr="138.72" ybr="180.66" z_order="0"/>
    <box frame="9" keyframe="1" outside="0" occluded="0" xtl="98.41" ytl="150.10" xbr="139.02" ybr="181.10" z_order="0"/>
    <box frame="10" keyframe="1" outside="1" occluded="0" xtl="98.41" ytl="150.10" xbr="139.02" ybr="181.10" z_order="0"/>
  </track>
</annotations>
