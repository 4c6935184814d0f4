; Runs a tape. tape.py describes its instructions, and writes the case for each operation.

$library
declare double @pow(double, double)
declare double @llvm.sqrt.f64(double)
declare double @llvm.fabs.f64(double)
declare double @llvm.floor.f64(double)
declare double @llvm.minimum.f64(double, double)
declare double @llvm.maximum.f64(double, double)
declare double @llvm.copysign.f64(double, double)

; memory[instruction[column]]
define internal double @operand(ptr %memory, ptr %instruction, i64 %column) #0 {
  %place.p = getelementptr i32, ptr %instruction, i64 %column
  %place = load i32, ptr %place.p
  %value.p = getelementptr double, ptr %memory, i32 %place
  %value = load double, ptr %value.p
  ret double %value
}

define void @run(ptr %tape, ptr %memory) #0 {
entry:
  br label %fetch
fetch:
  %instruction = phi ptr [%tape, %entry], [%following, %store]
  %code = load i32, ptr %instruction
  ; The first two operands are read here, since a call for each would double the cost.
  %x.place.p = getelementptr i32, ptr %instruction, i64 2
  %y.place.p = getelementptr i32, ptr %instruction, i64 3
  %x.place = load i32, ptr %x.place.p
  %y.place = load i32, ptr %y.place.p
  %x.p = getelementptr double, ptr %memory, i32 %x.place
  %y.p = getelementptr double, ptr %memory, i32 %y.place
  %x = load double, ptr %x.p
  %y = load double, ptr %y.p
  switch i32 %code, label %stop [$labels]
$cases
store:
  %result = phi double $results
  %result.place.p = getelementptr i32, ptr %instruction, i64 1
  %result.place = load i32, ptr %result.place.p
  %result.p = getelementptr double, ptr %memory, i32 %result.place
  store double %result, ptr %result.p
  %following = getelementptr i32, ptr %instruction, i64 5
  br label %fetch
stop:
  ret void
}
