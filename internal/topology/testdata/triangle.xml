<?xml version="1.0" encoding="ISO-8859-1"?>
<network xmlns="http://sndlib.zib.de/network" version="1.0">
 <networkStructure>
  <nodes>
   <node id="Kraków"><coordinates><x>19.9</x><y>50.1</y></coordinates></node>
   <node id="São-Paulo"/>
   <node id="Oslo"/>
  </nodes>
  <links>
   <link id="L1">
    <source>Kraków</source>
    <target>São-Paulo</target>
    <preInstalledModule><capacity>40.0</capacity></preInstalledModule>
   </link>
   <link id="L2">
    <source>São-Paulo</source>
    <target>Oslo</target>
    <preInstalledModule><capacity>2.5</capacity></preInstalledModule>
   </link>
   <link id="L3">
    <source>Oslo</source>
    <target>Kraków</target>
    <additionalModules><addModule><capacity>622.0</capacity></addModule></additionalModules>
   </link>
  </links>
 </networkStructure>
 <demands>
  <demand id="D1"><source>Kraków</source><target>Oslo</target></demand>
 </demands>
</network>
